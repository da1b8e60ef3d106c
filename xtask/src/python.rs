//! Python environments under `target/`, one for each purpose.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use crate::process::{Run, command, target};

/// A virtual environment that holds the packages asked for.
pub(crate) struct Environment {
    folder: PathBuf,
}

impl Environment {
    /// Creates `target/venv/NAME` if need be, and installs those of `packages` that it lacks.
    pub(crate) fn prepare(name: &str, packages: &[&str]) -> Result<Self> {
        let environment = Self { folder: target().join("venv").join(name) };
        // The record is written after each step has succeeded, so an interrupted one is repeated.
        let record = environment.folder.join("installed.txt");
        if !(record.exists() && environment.interpreter().exists()) {
            let default = if cfg!(windows) { "python" } else { "python3" };
            command(env::var_os("PYTHON").unwrap_or_else(|| default.into()))
                .args(["-m", "venv", "--clear"])
                .arg(&environment.folder)
                .run()
                .context("Python 3 with its venv module is needed (PYTHON names another interpreter)")?;
            fs::write(&record, "")?;
        }
        let installed = fs::read_to_string(&record)?;
        let is_missing = |package: &&str| !installed.lines().any(|line| line == *package);
        let missing: Vec<&str> = packages.iter().copied().filter(is_missing).collect();
        if !missing.is_empty() {
            environment.pip_install().args(&missing).run()?;
            fs::write(&record, format!("{installed}{}\n", missing.join("\n")))?;
        }
        Ok(environment)
    }

    fn scripts(&self) -> PathBuf {
        self.folder.join(if cfg!(windows) { "Scripts" } else { "bin" })
    }

    pub(crate) fn interpreter(&self) -> PathBuf {
        self.scripts().join("python").with_extension(env::consts::EXE_EXTENSION)
    }

    /// The interpreter, with the environment activated for whatever it starts.
    pub(crate) fn python(&self) -> Command {
        let mut python = command(self.interpreter());
        let inherited = env::var_os("PATH").unwrap_or_default();
        let path = env::join_paths(std::iter::once(self.scripts()).chain(env::split_paths(&inherited)));
        python.env("VIRTUAL_ENV", &self.folder).env("PATH", path.unwrap_or(inherited));
        // pip compiles nothing here, so without the cache every process, and every worker of Ray, would compile its imports.
        python.env_remove("PYTHONDONTWRITEBYTECODE");
        python
    }

    pub(crate) fn module(&self, name: &str) -> Command {
        let mut python = self.python();
        python.args(["-m", name]);
        python
    }

    pub(crate) fn pip_install(&self) -> Command {
        let mut pip = self.module("pip");
        pip.args(["install", "--quiet", "--no-compile", "--disable-pip-version-check"]);
        pip
    }
}
