//! One index for many Python threads.
//!
//! Its locks are taken only without the GIL, so a thread that waits for one never blocks the thread
//! that holds it. Every wait can be interrupted.

use bbc::internal::AnyIndex;
use parking_lot::{Mutex, MutexGuard, RwLock};
use pyo3::Python;

use crate::call::{Call, POLL, Report, watched};
use crate::errors::Result;
use crate::fork::Visit;

pub(crate) struct SharedIndex {
    /// Everyone passes here, and a writer stays until it is done, so that readers cannot starve it.
    turnstile: Mutex<()>,
    index: RwLock<AnyIndex>,
}

impl SharedIndex {
    pub(crate) fn new(index: AnyIndex) -> Self {
        Self { turnstile: Mutex::new(()), index: RwLock::new(index) }
    }

    /// Runs `work` beside other readers. If it `is_short` and need not wait, it saves the cost of a
    /// thread by running on this one, where Ctrl-C cannot stop it. If it drags on there, as with a cold disk, it starts again.
    pub(crate) fn read<T: Send>(
        &self,
        py: Python<'_>,
        report: Report,
        is_short: impl Fn(&AnyIndex) -> bool + Sync,
        work: impl Fn(&AnyIndex, &Call) -> Result<T> + Sync,
    ) -> Result<T> {
        let direct = py.detach(|| {
            let _visit = Visit::try_begin()?;
            let index = if self.turnstile.is_locked() { None } else { self.index.try_read() }?;
            let call = is_short(&index).then(Call::brief)?;
            Some(work(&index, &call)).filter(|result| result.is_ok() || call.check().is_ok())
        });
        direct.unwrap_or_else(|| {
            watched(py, report, |call| {
                let _visit = Visit::begin(call)?;
                let turn = call.wait(|| self.turnstile.try_lock_for(POLL))?;
                let index = self.index.read();
                MutexGuard::unlock_fair(turn);
                work(&index, call)
            })
        })
    }

    /// Runs `work` with the index to itself.
    pub(crate) fn write<T: Send>(
        &self,
        py: Python<'_>,
        report: Report,
        work: impl FnOnce(&mut AnyIndex, &Call) -> Result<T> + Send,
    ) -> Result<T> {
        watched(py, report, |call| {
            let _visit = Visit::begin(call)?;
            let turn = call.wait(|| self.turnstile.try_lock_for(POLL))?;
            let result = work(&mut *call.wait(|| self.index.try_write_for(POLL))?, call);
            MutexGuard::unlock_fair(turn);
            result
        })
    }
}
