//! Project chores, run as `cargo xtask`.

mod args;
mod checks;
mod dataset;
mod measure;
mod process;
mod python;

use std::process::ExitCode;

use anyhow::{Result, anyhow, bail};

const USAGE: &str = "\
Usage: cargo xtask COMMAND

  test [lint] [rust] [python]                   Run the project's checks, by default all of them
  dataset list                                  List the data sets
  dataset get NAME [--rows N]                   Download or make a data set
  experiment all|NAME [--dataset D] [--quick]   Rerun the paper's experiments
  profile [--dataset D]                         Time each stage of a query
  compare D                                     Time bbc beside other libraries
  compare-documents D                           The same for documents with many vectors
  report [SECTION...]                           Measure the manual's figures, and write them into it

D is the name of a data set, or a folder. The last five commands pass further arguments on.
Data sets are kept in $BBC_DATA, by default ~/.cache/bbc-data.";

fn run() -> Result<()> {
    let args = std::env::args_os()
        .skip(1)
        .map(|arg| arg.into_string().map_err(|arg| anyhow!("the argument {arg:?} is not UTF-8")))
        .collect::<Result<Vec<_>>>()?;
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    match args[..] {
        [] | ["help" | "-h" | "--help"] | ["test" | "dataset" | "compare", "-h" | "--help"] => {
            println!("{USAGE}");
            Ok(())
        }
        ["test", ref steps @ ..] => checks::run(steps),
        ["dataset", ref rest @ ..] => dataset::run(rest),
        [program @ ("experiment" | "profile"), ref rest @ ..] => measure::run_program(program, rest),
        ["compare", ref rest @ ..] => measure::compare(rest),
        ["compare-documents", ref rest @ ..] => measure::compare_documents(rest),
        ["report", ref sections @ ..] => measure::report(sections),
        [other, ..] => bail!("there is no command `{other}`: see `cargo xtask help`"),
    }
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
