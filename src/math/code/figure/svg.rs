//! Draws a line plot. It uses no style sheet, script or id, so it can be put inside any page.

use std::fmt::{self, Formatter};

use super::{Point, Series};
use crate::math::code::Scheme;

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 440.0;
/// The edges of the plotting area.
const LEFT: f64 = 64.0;
const RIGHT: f64 = 628.0;
const TOP: f64 = 52.0;
const BOTTOM: f64 = 384.0;
const INK: &str = "#24292f";
const MUTED: &str = "#6e7781";

/// Markers, as paths that start from their centre.
const CIRCLE: &str = "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0z";
const SQUARE: &str = "m-2.6-2.6h5.2v5.2h-5.2z";
const DIAMOND: &str = "m0-3.6l3.6 3.6-3.6 3.6-3.6-3.6z";
const TRIANGLE: &str = "m0-3.6l3.3 6h-6.6z";

/// A family's colour and marker. The colours stay apart for colour-blind readers.
fn look(family: Scheme) -> (&'static str, &'static str) {
    match family {
        Scheme::Mp => ("#0072b2", CIRCLE),
        Scheme::Ggasp => ("#d55e00", SQUARE),
        Scheme::Dft => ("#882255", TRIANGLE),
        Scheme::Rou => ("#009e73", DIAMOND),
        Scheme::Bgk => ("#e69f00", TRIANGLE),
        Scheme::Dog => ("#cc79a7", CIRCLE),
        Scheme::Cat => ("#56b4e9", SQUARE),
        Scheme::GridCat => ("#332288", DIAMOND),
        Scheme::Thin => ("#44aa99", SQUARE),
        Scheme::Searched | Scheme::Auto | Scheme::Best => (INK, TRIANGLE),
    }
}

/// A range of values with round ticks, laid between two coordinates.
struct Axis {
    low: f64,
    high: f64,
    tick: f64,
    ends: (f64, f64),
}

impl Axis {
    fn new(low: f64, high: f64, least_tick: f64, ends: (f64, f64)) -> Self {
        let ticks =
            (0..).flat_map(|power| [1, 2, 5].map(|digit| least_tick * f64::from(digit * 10_u32.pow(power))));
        let tick = ticks.take(15).find(|tick| (high - low) / tick <= 10.0).unwrap_or(least_tick);
        let low = (low / tick).floor() * tick;
        Self { low, high: ((high / tick).ceil() * tick).max(low + tick), tick, ends }
    }

    fn place(&self, value: f64) -> f64 {
        self.ends.0 + (value - self.low) / (self.high - self.low) * (self.ends.1 - self.ends.0)
    }

    /// Each tick's coordinate and label.
    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let decimals = [0.9, 0.09, 0.009].iter().filter(|&&size| self.tick < size).count();
        let count = ((self.high - self.low) / self.tick).round() as u32;
        let values = (0..=count).map(|i| self.low + f64::from(i) * self.tick);
        values.map(move |value| (self.place(value), format!("{value:.decimals$}")))
    }
}

pub(super) struct Plot<'a> {
    title: &'a str,
    series: &'a [Series],
    values_of_t: &'a [usize],
    x: Axis,
    y: Axis,
}

impl<'a> Plot<'a> {
    pub(super) fn new(title: &'a str, series: &'a [Series], values_of_t: &'a [usize]) -> Self {
        let rates = || series.iter().flat_map(|(_, points)| points).map(|point| point.rate);
        let x = Axis::new(0.0, values_of_t.last().map_or(1.0, |&t| t as f64), 1.0, (LEFT, RIGHT));
        let y = Axis::new(rates().fold(1.0, f64::min), rates().fold(0.0, f64::max), 0.001, (BOTTOM, TOP));
        Self { title, series, values_of_t, x, y }
    }

    fn axes(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for (y, label) in self.y.ticks() {
            writeln!(f, r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#e6e8eb"/>"##)?;
            text(f, (LEFT - 8.0, y + 4.0), "end", MUTED, &label)?;
        }
        for (x, label) in self.x.ticks() {
            writeln!(f, r#"<path d="M{x:.1} {BOTTOM}v5" stroke="{MUTED}"/>"#)?;
            text(f, (x, BOTTOM + 20.0), "middle", MUTED, &label)?;
        }
        writeln!(f, r#"<path d="M{LEFT} {BOTTOM}H{RIGHT}" stroke="{MUTED}"/>"#)?;
        text(f, ((LEFT + RIGHT) / 2.0, HEIGHT - 14.0), "middle", INK, "colluding workers, T")?;
        writeln!(f, r#"<g transform="rotate(-90)">"#)?;
        text(f, (-(TOP + BOTTOM) / 2.0, 18.0), "middle", INK, "rate, KML/N")?;
        writeln!(f, "</g>")
    }

    fn line(&self, f: &mut Formatter<'_>, (family, points): &Series) -> fmt::Result {
        let (colour, marker) = look(*family);
        let at =
            |point: &Point| format!("{:.1} {:.1}", self.x.place(point.t as f64), self.y.place(point.rate));
        // The line breaks where the family has no code.
        let are_neighbours =
            |a: &Point, b: &Point| self.values_of_t.windows(2).any(|pair| pair == [a.t, b.t]);
        let runs = points.chunk_by(are_neighbours).map(|run| Vec::from_iter(run.iter().map(at)).join("L"));
        path(f, &format!("M{}", Vec::from_iter(runs).join("M")), colour, "none")?;
        for (proved, fill) in [(true, colour), (false, "#fff")] {
            let centres = points.iter().filter(|point| point.proved == proved).map(at);
            path(
                f,
                &centres.flat_map(|centre| ["M".into(), centre, marker.into()]).collect::<String>(),
                colour,
                fill,
            )?;
        }
        Ok(())
    }

    fn legend(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (x, mut y) = (RIGHT + 34.0, TOP + 6.0);
        for (family, _) in self.series {
            let (colour, marker) = look(*family);
            path(f, &format!("M{} {y}h24M{x} {y}{marker}", x - 12.0), colour, colour)?;
            text(f, (x + 20.0, y + 4.0), "start", INK, family.name())?;
            y += 22.0;
        }
        if self.series.iter().flat_map(|(_, points)| points).any(|point| !point.proved) {
            path(f, &format!("M{x} {}{CIRCLE}", y + 10.0), MUTED, "#fff")?;
            text(f, (x + 20.0, y + 14.0), "start", MUTED, "unproved:")?;
            text(f, (x + 20.0, y + 30.0), "start", MUTED, "never run")?;
        }
        Ok(())
    }
}

impl fmt::Display for Plot<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let title = self.title;
        writeln!(
            f,
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" height="{HEIGHT}"
 role="img" font-family="system-ui, sans-serif" font-size="13" stroke-linejoin="round">
<title>{title}</title>
<rect width="{WIDTH}" height="{HEIGHT}" rx="6" fill="#fff"/>
<text x="{LEFT}" y="30" font-size="16" font-weight="600" fill="{INK}">{title}</text>"##
        )?;
        self.axes(f)?;
        // MP and GGASP come first in the legend, and last here so that nothing covers them.
        self.series.iter().rev().try_for_each(|series| self.line(f, series))?;
        self.legend(f)?;
        writeln!(f, "</svg>")
    }
}

fn path(f: &mut Formatter<'_>, outline: &str, stroke: &str, fill: &str) -> fmt::Result {
    if outline.is_empty() {
        return Ok(());
    }
    writeln!(f, r#"<path d="{outline}" stroke="{stroke}" stroke-width="1.4" fill="{fill}"/>"#)
}

fn text(f: &mut Formatter<'_>, (x, y): (f64, f64), anchor: &str, colour: &str, words: &str) -> fmt::Result {
    writeln!(f, r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" fill="{colour}">{words}</text>"#)
}
