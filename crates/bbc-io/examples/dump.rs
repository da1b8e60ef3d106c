//! Prints what a file holds: `dump FILE... [--column NAME] [--id-column NAME] [--ids | --time]`.
//!
//! `--ids` reads the file as a list of ids. `--time` prints how long loading and streaming take, and no rows.

use std::process::ExitCode;
use std::time::Instant;

use bbc_io::{ReadOptions, Result, VectorFiles, read_ids};

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<()> {
    let (mut paths, mut options, mut mode) = (Vec::new(), ReadOptions::new(), String::new());
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--column" => options = options.column(arguments.next().unwrap_or_default()),
            "--id-column" => options = options.id_column(arguments.next().unwrap_or_default()),
            "--ids" | "--time" => mode = argument,
            _ => paths.push(argument),
        }
    }
    match mode.as_str() {
        "--ids" => paths.iter().try_for_each(|path| read_ids(path).map(|ids| println!("{ids:?}"))),
        "--time" => time(&paths, &options),
        _ => print_rows(&VectorFiles::open(paths, &options)?),
    }
}

fn print_rows(files: &VectorFiles) -> Result<()> {
    files.notes().iter().for_each(|note| eprintln!("{note}"));
    let vectors = files.read_all()?;
    for (row, vector) in vectors.values().chunks(vectors.dim()).enumerate() {
        println!("{} {vector:?}", vectors.ids().map_or(row as i64, |ids| ids[row]));
    }
    Ok(())
}

fn time(paths: &[String], options: &ReadOptions) -> Result<()> {
    let start = Instant::now();
    let files = VectorFiles::open(paths, options)?;
    let vectors = files.read_all()?;
    println!("load: {:.3} s for {} x {}", start.elapsed().as_secs_f64(), vectors.rows(), vectors.dim());
    let start = Instant::now();
    let mut chunks = files.chunks();
    while chunks.next_chunk()?.is_some() {}
    println!("stream: {:.3} s", start.elapsed().as_secs_f64());
    Ok(())
}
