//! Watching and stopping a long call from another thread.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Instant;

use super::error::{Error, Result};

/// A handle through which another thread watches a long call, or stops it. Clones share one state.
#[derive(Clone, Debug, Default)]
pub struct Progress(Arc<State>);

#[derive(Debug, Default)]
struct State {
    stage: Mutex<&'static str>,
    done: AtomicU64,
    total: AtomicU64,
    cancelled: AtomicBool,
    /// When the call cancels itself, and the checks so far.
    deadline: Option<(Instant, AtomicU64)>,
    /// Gets a sender just before a change becomes final. The call goes on once that is dropped.
    before_commit: Option<mpsc::Sender<mpsc::Sender<()>>>,
}

/// One check in so many reads the clock.
const CHECKS_PER_CLOCK: u64 = 8;

impl Progress {
    /// A handle that no call has used yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// A word for people on what the call is doing, such as "clustering"; empty before it starts.
    pub fn stage(&self) -> &'static str {
        *self.0.stage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The steps of this stage that are done.
    pub fn done(&self) -> u64 {
        self.0.done.load(Relaxed)
    }

    /// The steps of this stage, if they are known.
    pub fn total(&self) -> Option<u64> {
        Some(self.0.total.load(Relaxed)).filter(|&total| total > 0)
    }

    /// Makes the call return [`Error::Cancelled`] soon, and any later call that is given this handle.
    pub fn cancel(&self) {
        self.0.cancelled.store(true, Relaxed);
    }

    /// A handle that cancels itself at `deadline`. Outside the compatibility promise.
    #[doc(hidden)]
    pub fn until(deadline: Instant) -> Self {
        Self(Arc::new(State { deadline: Some((deadline, AtomicU64::new(0))), ..State::default() }))
    }

    /// A handle whose watcher gets a last chance to cancel: the call waits until the sender that it sends is dropped.
    /// Outside the compatibility promise.
    #[doc(hidden)]
    pub fn asking(before_commit: mpsc::Sender<mpsc::Sender<()>>) -> Self {
        Self(Arc::new(State { before_commit: Some(before_commit), ..State::default() }))
    }

    /// The check after which a change is final.
    pub(crate) fn last_check(&self) -> Result<()> {
        if let Some(watcher) = &self.0.before_commit {
            let (question, answered) = mpsc::channel();
            drop(watcher.send(question));
            let _ = answered.recv();
        }
        self.check()
    }

    pub(crate) fn begin(&self, stage: &'static str, total: usize) {
        *self.0.stage.lock().unwrap_or_else(PoisonError::into_inner) = stage;
        self.0.done.store(0, Relaxed);
        self.0.total.store(total as u64, Relaxed);
    }

    pub(crate) fn advance(&self, steps: usize) -> Result<()> {
        self.0.done.fetch_add(steps as u64, Relaxed);
        self.check()
    }

    pub(crate) fn check(&self) -> Result<()> {
        if let Some((deadline, checks)) = &self.0.deadline
            && checks.fetch_add(1, Relaxed) % CHECKS_PER_CLOCK == CHECKS_PER_CLOCK - 1
            && Instant::now() > *deadline
        {
            self.cancel();
        }
        if self.0.cancelled.load(Relaxed) { Err(Error::Cancelled) } else { Ok(()) }
    }
}
