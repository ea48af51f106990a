//! The flags that say how to read a file.

use std::ffi::OsString;

use crate::protocol::api::TableOptions;

#[derive(clap::Args)]
#[command(next_help_heading = "Reading a file")]
pub(super) struct FileArgs {
    /// Whether a table's first row names its columns [default: detected]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    header: Option<bool>,
    /// The columns to read: numbers from 1, ranges such as `2-5` or `3-`, or names, between commas
    #[arg(long, value_name = "LIST")]
    columns: Option<String>,
    /// The decimal mark, `point` or `comma`, where a table leaves it in doubt
    #[arg(long, value_name = "MARK")]
    decimal: Option<String>,
    /// The array to read from a safetensors, .npz or Octave file that has several
    #[arg(long, value_name = "NAME")]
    tensor: Option<String>,
    /// Read whole numbers such as 1e+05 and 3.0 as integers, and refuse others [default: with --modulus]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    integers: Option<bool>,
}

impl FileArgs {
    pub(super) fn options(&self, has_modulus: bool) -> TableOptions {
        TableOptions {
            header: self.header,
            columns: self.columns.clone(),
            decimal: self.decimal.clone(),
            tensor: self.tensor.clone(),
            integers: self.integers.or(has_modulus.then_some(true)),
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Reading B, where it differs from A")]
pub(super) struct SecondFileArgs {
    /// As --header
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    header_b: Option<bool>,
    /// As --columns; `1-` is all
    #[arg(long, value_name = "LIST")]
    columns_b: Option<String>,
    /// As --decimal
    #[arg(long, value_name = "MARK")]
    decimal_b: Option<String>,
    /// As --tensor
    #[arg(long, value_name = "NAME")]
    tensor_b: Option<String>,
    /// As --integers
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    integers_b: Option<bool>,
}

impl SecondFileArgs {
    /// B is read as A is, unless a flag says otherwise.
    pub(super) fn options(&self, a: &TableOptions) -> TableOptions {
        TableOptions {
            header: self.header_b.or(a.header),
            columns: self.columns_b.clone().or(a.columns.clone()),
            decimal: self.decimal_b.clone().or(a.decimal.clone()),
            tensor: self.tensor_b.clone().or(a.tensor.clone()),
            integers: self.integers_b.or(a.integers),
        }
    }
}

/// Rewords a server's message about a file, which names the upload's options, to name the flags.
pub(super) fn with_flags(message: &str, is_b: bool) -> String {
    let suffix = if is_b { "-b" } else { "" };
    let options = ["header", "columns", "decimal", "tensor", "integers"];
    // What a message says of JSON concerns the file's own `columns`.
    let options = options.into_iter().filter(|&option| option != "columns" || !message.contains("`index`"));
    options.fold(message.into(), |message: String, option| {
        message.replace(&format!("`{option}`"), &format!("`--{option}{suffix}`"))
    })
}

/// The arguments with `--header true` and its like as one word, which is how clap needs them: a
/// file may follow such a flag too.
pub(super) fn with_values_attached(arguments: impl Iterator<Item = OsString>) -> Vec<OsString> {
    const FLAGS: [&str; 4] = ["--header", "--header-b", "--integers", "--integers-b"];
    let mut attached: Vec<OsString> = Vec::new();
    for argument in arguments {
        match attached.last_mut() {
            Some(flag)
                if FLAGS.iter().any(|name| flag == name) && (argument == "true" || argument == "false") =>
            {
                flag.push("=");
                flag.push(argument);
            }
            _ => attached.push(argument),
        }
    }
    attached
}
