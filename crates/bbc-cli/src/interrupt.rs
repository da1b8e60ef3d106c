//! Ctrl-C, SIGTERM and a closed terminal. They end the process at once, except while a temporary file exists: then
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

/// Those that `nohup` or a script's `&` has not set to be ignored.
#[cfg(unix)]
#[allow(unsafe_code)]
fn ending_signals() -> impl Iterator<Item = i32> {
    [SIGINT, SIGTERM, signal_hook::consts::SIGHUP].into_iter().filter(|&signal| {
        // SAFETY: zeros are a valid `sigaction`, and without a new action the call only writes the current one to it.
        let action = unsafe {
            let mut action = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &raw mut action);
            action
        };
        action.sa_sigaction != libc::SIG_IGN
    })
}

#[cfg(not(unix))]
fn ending_signals() -> [i32; 2] {
    [SIGINT, SIGTERM]
}

fn install() -> io::Result<Flags> {
    let flags = Flags { ends_process: Arc::new(true.into()), signal: Arc::default() };
    for signal in ending_signals() {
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
