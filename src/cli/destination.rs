//! Where a product goes. A file appears only when it is whole, and only its owner can read it.

use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
};

use anyhow::Context;
use reqwest::Method;
use tempfile::NamedTempFile;

use super::{args, download::Download, exit::usage, jobs, progress::Bars};
use crate::{
    format::Format,
    protocol::{api::Job, client::Client, report::FormatName},
};

#[derive(clap::Args)]
pub(super) struct OutputArgs {
    /// Write the product here, in the format of its extension [default: CSV on standard output]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// The product's format, whatever the extension
    #[arg(long, value_parser = args::format())]
    pub format: Option<Format>,
}

pub(super) struct Destination {
    pub format: Format,
    sink: Sink,
}

enum Sink {
    Stream(Box<dyn Write>),
    File(NamedTempFile, PathBuf),
}

impl OutputArgs {
    /// Done before any work, so that a wrong path costs no wait.
    pub(super) fn open(&self) -> anyhow::Result<Destination> {
        let Some(path) = self.output.as_deref().filter(|&path| path != "-") else {
            if self.format == Some(Format::Npy) && io::stdout().is_terminal() {
                return Err(usage("a terminal cannot show .npy; give -o FILE"));
            }
            return Ok(Destination {
                format: self.format.unwrap_or(Format::Csv),
                sink: Sink::Stream(Box::new(io::stdout())),
            });
        };
        let format =
            self.format.or_else(|| Format::from_name(path.extension()?.to_str()?)).ok_or_else(|| {
                usage(format!(
                    "cannot tell a format from {}; end it in .npy, .csv, .mtx or .json, or give --format",
                    path.display()
                ))
            })?;
        let sink = match path.metadata() {
            // A device or a pipe must be written to, not replaced.
            Ok(metadata) if !metadata.is_file() => {
                File::create(path).map(|file| Sink::Stream(Box::new(file)))
            }
            _ => {
                let path = path.canonicalize().unwrap_or_else(|_| path.into());
                NamedTempFile::new_in(path.parent().unwrap_or(Path::new(".")))
                    .map(|file| Sink::File(file, path))
            }
        };
        // The kind alone, since the whole error names the temporary file.
        let sink = sink.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => io::Error::other("no such folder"),
            kind => kind.into(),
        });
        Ok(Destination { format, sink: sink.with_context(|| format!("cannot write {}", path.display()))? })
    }
}

impl Destination {
    pub(super) async fn download(&mut self, client: &Client, job: &Job, bars: &Bars) -> anyhow::Result<()> {
        let size = job.result.context("the job has no result")?;
        let (bar, out): (_, &mut dyn Write) = match &mut self.sink {
            // A bar would be drawn through the product on a terminal.
            Sink::Stream(stream) => (indicatif::ProgressBar::hidden(), stream),
            Sink::File(file, _) => {
                (bars.bytes("download".into(), Some(size.matrix_size().bytes() as u64)), file)
            }
        };
        let (path, format) = (jobs::path(&job.id) + "/result", self.format);
        let request = || client.transfer(Method::GET, &path).query(&[("format", FormatName(format))]);
        Download::new(format, size, out, bar).fetch(client, request).await
    }

    pub(super) fn write(
        &mut self,
        contents: impl FnOnce(Format, &mut dyn Write) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        let mut out = io::BufWriter::<&mut dyn Write>::new(match &mut self.sink {
            Sink::Stream(stream) => stream,
            Sink::File(file, _) => file,
        });
        contents(self.format, &mut out)?;
        Ok(out.flush()?)
    }

    /// Makes the file appear.
    pub(super) fn finish(self) -> anyhow::Result<()> {
        if let Sink::File(file, path) = self.sink {
            file.persist(&path).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}
