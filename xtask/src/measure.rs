//! `experiment`, `profile`, `report` and the comparisons: each finds a data set and hands over to `benches/`.

use anyhow::{Result, bail, ensure};

use crate::args::split_option;
use crate::dataset::{self, BASE, QUERY};
use crate::process::{Run, cargo, root};
use crate::python::Environment;

/// Runs a program of the benches package, with `--dataset D` turned into `--data FOLDER`.
pub(crate) fn run_program(program: &str, args: &[&str]) -> Result<()> {
    let (dataset, others) = split_option(args, "--dataset")?;
    let mut cargo = cargo();
    cargo.args(["run", "--release", "--package", "bbc-benches", "--bin", program, "--"]).args(others);
    if let Some(dataset) = dataset {
        cargo.arg("--data").arg(dataset::locate(dataset)?);
    }
    cargo.run()
}

const PEERS: &[&str] = &["numpy", "faiss-cpu", "scann", "threadpoolctl"];

/// Runs the comparison with other libraries.
pub(crate) fn compare(args: &[&str]) -> Result<()> {
    // These take minutes to compile.
    let is_named =
        |peer: &&str| args.iter().any(|arg| arg.trim_start_matches("--systems=").starts_with(peer));
    let slow = Vec::from_iter(["lorann", "rabitqlib"].into_iter().filter(is_named));
    run_script("side_by_side.py", || with_checkout("compare", &[PEERS, &slow].concat()), args)
}

/// The same for documents with many vectors.
pub(crate) fn compare_documents(args: &[&str]) -> Result<()> {
    run_script("documents.py", document_peers, args)
}

/// Measures the figures of the manual, or those of some sections, and writes them into it.
pub(crate) fn report(sections: &[&str]) -> Result<()> {
    let tools =
        with_checkout("compare", &[PEERS, &["lorann", "matplotlib", "pyarrow", "ray[data]"]].concat())?;
    let mut report = tools.python();
    report.current_dir(root()).arg("benches/report.py").arg(dataset::home()?).args(sections);
    if sections.is_empty() || sections.contains(&"documents") {
        report.arg("--documents-python").arg(document_peers()?.interpreter());
    }
    report.run()
}

fn document_peers() -> Result<Environment> {
    let peers = with_checkout("documents", &["numpy", "fast-plaid", "maxsim-cpu", "xtr-warp-rs"])?;
    if peers.pip_install().args(["--only-binary", "tachiom", "tachiom"]).run().is_err() {
        eprintln!("tachiom is left out: its wheel needs glibc 2.39");
    }
    Ok(peers)
}

/// An environment with these packages, and with the checkout as it stands.
fn with_checkout(name: &str, packages: &[&str]) -> Result<Environment> {
    let environment = Environment::prepare(name, packages)?;
    environment.pip_install().arg(root()).run()?;
    Ok(environment)
}

/// Runs a script of `benches/`. The first of `args` names the data set.
fn run_script(script: &str, prepare: impl FnOnce() -> Result<Environment>, args: &[&str]) -> Result<()> {
    let Some((dataset, others)) = args.split_first().filter(|(first, _)| !first.starts_with('-')) else {
        bail!("name a data set first, as in `cargo xtask compare sift -k 10000`");
    };
    let folder = dataset::locate(dataset)?;
    ensure!(dataset::is_complete(&folder), "compare needs {BASE} and {QUERY} in {}", folder.display());
    prepare()?.python().arg(root().join("benches").join(script)).arg(folder).args(others).run()
}
