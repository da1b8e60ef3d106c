//! Messages and progress bars on standard error, and results on standard output.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use bbc::Progress;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::interrupt;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Writes a line to standard error. A message that nobody can read is no reason to fail.
pub(crate) fn note(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

/// Writes to standard output, without the panic of `print!` on a closed pipe.
pub(crate) fn print(text: &str) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()).context("standard output")
}

/// A bar that shows only on a terminal, and goes when it is dropped.
pub(crate) fn bar(stage: &'static str, total: usize) -> ProgressBar {
    let bar = ProgressBar::new(total as u64).with_finish(ProgressFinish::AndClear);
    bar.with_style(style(true)).with_message(stage)
}

fn style(has_total: bool) -> ProgressStyle {
    let template =
        if has_total { "{msg:12} [{bar:40}] {percent:>3}%  {elapsed}" } else { "{msg:12} {elapsed}" };
    ProgressStyle::with_template(template).expect("the templates are valid").progress_chars("=> ")
}

/// Shows the time that `work` has taken, once that is long enough to notice.
pub(crate) fn while_waiting<T>(stage: &'static str, work: impl FnOnce() -> T) -> T {
    let (bar, start) = (bar(stage, 0).with_style(style(false)), Instant::now());
    let show = |_: &Progress| {
        if start.elapsed().as_secs() > 0 {
            bar.tick();
        }
    };
    poll(show, |_| work())
}

/// Like [`cancellable`], with a bar that follows the work.
pub(crate) fn watch<T>(work: impl FnOnce(&Progress) -> T) -> T {
    let bar = bar("", 0);
    let show = |progress: &Progress| {
        let (stage, total) = (progress.stage(), progress.total());
        if !stage.is_empty() {
            bar.set_style(style(total.is_some()));
            bar.set_message(stage);
            bar.update(|state| {
                state.set_len(total.unwrap_or(0));
                state.set_pos(progress.done());
            });
        }
    };
    poll(show, work)
}

/// Runs `work` with a progress handle that a deferred interrupt cancels.
pub(crate) fn cancellable<T>(work: impl FnOnce(&Progress) -> T) -> T {
    poll(|_| (), work)
}

fn poll<T>(show: impl Fn(&Progress) + Send, work: impl FnOnce(&Progress) -> T) -> T {
    let progress = &Progress::new();
    thread::scope(|scope| {
        let (_working, finished) = mpsc::channel::<()>();
        scope.spawn(move || {
            while finished.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if interrupt::check().is_err() {
                    progress.cancel();
                }
                show(progress);
            }
        });
        work(progress)
    })
}
