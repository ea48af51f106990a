//! Picks the matrix from a file of named arrays, which may be met one at a time.

use std::fmt::Write;

use super::Parsed;
use super::error::{ReadError, Result, invalid, quote};

/// An array's claim to be the matrix that was meant.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    None,
    /// It has more than two dimensions. If there is nothing better, its reader says so.
    HighRank,
    Scalar,
    Vector,
    Matrix,
    Named,
}

/// What a file says of an array ahead of its entries.
#[derive(Clone, Copy)]
pub(super) enum Outline<'a> {
    Shape(&'a [usize]),
    /// It cannot be read, but may be the matrix that was meant.
    Unreadable,
    NotNumbers,
}

pub(super) struct Picker<'a> {
    /// The kind of file, as in "the Octave file".
    kind: &'static str,
    /// The `tensor` option.
    wanted: Option<&'a str>,
    all: Listing,
    /// Those whose names contain `wanted`.
    similar: Listing,
    best: Claim,
    /// How many arrays have the best claim, and the first one's quoted name.
    rivals: usize,
    picked: String,
    /// A refusal waits here, since a better array may follow.
    outcome: Option<Result<Parsed>>,
}

impl<'a> Picker<'a> {
    pub(super) fn new(kind: &'static str, wanted: Option<&'a str>) -> Self {
        Self {
            kind,
            wanted,
            all: Listing::default(),
            similar: Listing::default(),
            best: Claim::None,
            rivals: 0,
            picked: String::new(),
            outcome: None,
        }
    }

    /// Notes an array, and tells whether it is the best so far.
    pub(super) fn prefers(&mut self, name: &str, outline: Outline) -> bool {
        self.all.add(name, outline);
        if self.wanted.is_some_and(|wanted| name.contains(wanted)) {
            self.similar.add(name, outline);
        }
        let claim = match (self.wanted, outline) {
            (Some(wanted), _) if wanted == name => Claim::Named,
            (Some(_), _) | (None, Outline::NotNumbers) => return false,
            (None, Outline::Shape([])) => Claim::Scalar,
            (None, Outline::Shape([_])) => Claim::Vector,
            (None, Outline::Shape([_, _]) | Outline::Unreadable) => Claim::Matrix,
            (None, Outline::Shape(_)) => Claim::HighRank,
        };
        if claim <= self.best {
            self.rivals += usize::from(claim == self.best);
            return false;
        }
        self.best = claim;
        self.rivals = 1;
        self.picked = quote(name, Listing::NAME_CHARS);
        self.outcome = None;
        true
    }

    /// Keeps what came of reading the array that was last preferred.
    pub(super) fn keep(&mut self, outcome: Result<Parsed>) -> Result<()> {
        let name = &self.picked;
        let within = |cause| format!("{name} in the {} file: {cause}", self.kind);
        self.outcome = Some(match outcome {
            Ok(parsed) => Ok(parsed),
            Err(ReadError::Invalid(cause)) => Err(ReadError::Invalid(within(cause))),
            Err(ReadError::TooLarge(cause)) => Err(ReadError::TooLarge(within(cause))),
            Err(error) => return Err(error),
        });
        Ok(())
    }

    /// Refuses unless just one array has the best claim.
    pub(super) fn check_choice(&self) -> Result<()> {
        let Self { kind, all, similar, .. } = self;
        Err(invalid(match (self.rivals, self.wanted) {
            (1, _) => return Ok(()),
            (0, Some(wanted)) if all.count > 0 => format!(
                "the {kind} file has nothing named {}; set `tensor` to one of {}",
                quote(wanted, Listing::NAME_CHARS),
                if similar.count > 0 { similar } else { all },
            ),
            (0, _) => format!("the {kind} file holds no array of numbers; save the matrix in it"),
            (_, Some(_)) => format!("the {kind} file has {} more than once; save it again", self.picked),
            (_, None) => format!("the {kind} file holds several arrays; set `tensor` to one of {all}"),
        }))
    }

    pub(super) fn finish(self) -> Result<Parsed> {
        self.check_choice()?;
        let warning = self.warning();
        let mut parsed = self.outcome.expect("every array that is preferred is read")?;
        parsed.warnings.extend(warning);
        Ok(parsed)
    }

    pub(super) fn warning(&self) -> Option<String> {
        (self.wanted.is_none() && self.all.count > 1).then(|| {
            format!(
                "read {} from the {} file, and skipped {} more, none of them a matrix; \
                 set `tensor` to its name to confirm",
                self.picked,
                self.kind,
                self.all.count - 1,
            )
        })
    }
}

/// The first arrays' names and shapes, for a message.
#[derive(Default)]
struct Listing {
    text: String,
    count: usize,
}

impl Listing {
    const SHOWN: usize = 100;
    const NAME_CHARS: usize = 160;

    fn add(&mut self, name: &str, outline: Outline) {
        self.count += 1;
        if self.count > Self::SHOWN {
            return;
        }
        if self.count > 1 {
            self.text += ", ";
        }
        self.text += &quote(name, Self::NAME_CHARS);
        _ = match outline {
            Outline::Shape([len]) => write!(self.text, " ({len})"),
            Outline::Shape([rows, cols]) => write!(self.text, " ({rows} × {cols})"),
            Outline::Shape(shape) => write!(self.text, " ({} dimensions)", shape.len()),
            Outline::Unreadable | Outline::NotNumbers => Ok(()),
        };
    }
}

impl std::fmt::Display for Listing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.text)?;
        match self.count.saturating_sub(Self::SHOWN) {
            0 => Ok(()),
            more => write!(f, " and {more} more; a part of a name lists those that have it"),
        }
    }
}
