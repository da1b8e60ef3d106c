//! Ctrl-C and SIGTERM. They end the process at once, except while a temporary file exists: then
//! they cancel the work, so that the file is removed.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

struct Flags {
    ends_process: Arc<AtomicBool>,
    /// The signal that was deferred, or 0.
    signal: Arc<AtomicUsize>,
}

static FLAGS: OnceLock<io::Result<Flags>> = OnceLock::new();

fn install() -> io::Result<Flags> {
    let flags = Flags { ends_process: Arc::new(true.into()), signal: Arc::default() };
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, Arc::clone(&flags.ends_process))?;
        flag::register_usize(signal, Arc::clone(&flags.signal), signal as usize)?;
    }
    Ok(flags)
}

/// Runs `work`, which must poll [`check`], and lets a signal end the process only after it.
pub(crate) fn defer<T>(work: impl FnOnce() -> T) -> T {
    let Ok(flags) = FLAGS.get_or_init(install) else { return work() };
    flags.ends_process.store(false, SeqCst);
    let result = work();
    flags.ends_process.store(true, SeqCst);
    let signal = flags.signal.swap(0, SeqCst);
    if signal != 0 {
        // A shell leaves its loop only if the command died of the signal; an exit code is not enough.
        let _ = signal_hook::low_level::emulate_default_handler(signal as i32);
    }
    result
}

/// Fails if a signal is being deferred.
pub(crate) fn check() -> bbc::Result<()> {
    match FLAGS.get() {
        Some(Ok(flags)) if flags.signal.load(SeqCst) != 0 => Err(bbc::Error::Cancelled),
        _ => Ok(()),
    }
}
