//! The backends, and the choice among them.

/// Calls a backend's intrinsics, in a method of its token.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! with_token {
    ($($body:tt)*) => {{
        // SAFETY: the token exists only where detection found every feature that its backend uses.
        // The intrinsics take and return values, never pointers, so they need nothing more.
        unsafe { $($body)* }
    }};
}

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod lanes;
#[cfg(target_arch = "aarch64")]
mod neon;
mod scalar;

use std::fmt;
use std::sync::OnceLock;

pub(crate) use lanes::{LANES, LINE, Lanes, prefetch_line};

/// Evaluates `$body` with `$lanes` bound to the backend's token, compiled for its instructions.
macro_rules! dispatch {
    ($simd:expr, |$lanes:ident| $body:expr) => {
        match $simd.backend() {
            #[cfg(target_arch = "x86_64")]
            $crate::backend::Backend::Avx512($lanes) => $lanes.enter(
                #[inline(always)]
                || $body,
            ),
            #[cfg(target_arch = "x86_64")]
            $crate::backend::Backend::Avx2($lanes) => $lanes.enter(
                #[inline(always)]
                || $body,
            ),
            #[cfg(target_arch = "aarch64")]
            $crate::backend::Backend::Neon($lanes) => $lanes.enter(
                #[inline(always)]
                || $body,
            ),
            #[cfg(target_arch = "aarch64")]
            $crate::backend::Backend::NeonDot($lanes) => $lanes.enter(
                #[inline(always)]
                || $body,
            ),
            $crate::backend::Backend::Scalar($lanes) => $lanes.enter(
                #[inline(always)]
                || $body,
            ),
        }
    };
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Backend {
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "aarch64")]
    NeonDot(neon::Neon<true>),
    #[cfg(target_arch = "aarch64")]
    Neon(neon::Neon<false>),
    Scalar(scalar::Scalar),
}

/// A backend that this CPU can run. Only detection hands one out, so its kernels are safe to call.
#[derive(Clone, Copy, Debug)]
pub struct Simd(Backend);

impl Simd {
    /// Every backend that this CPU can run, the fastest first and `scalar` last.
    pub fn available() -> impl Iterator<Item = Self> {
        let backends = [
            #[cfg(target_arch = "x86_64")]
            avx512::Avx512::detect().map(Backend::Avx512),
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::detect().map(Backend::Avx2),
            #[cfg(target_arch = "aarch64")]
            neon::Neon::detect().map(Backend::NeonDot),
            #[cfg(target_arch = "aarch64")]
            neon::Neon::detect().map(Backend::Neon),
            Some(Backend::Scalar(scalar::Scalar)),
        ];
        backends.into_iter().flatten().map(Self)
    }

    /// The backend with this [`name`](Self::name).
    ///
    /// # Errors
    /// If there is none, or this CPU cannot run it.
    pub fn named(name: &str) -> Result<Self, UnavailableBackend> {
        Self::available()
            .find(|simd| simd.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| UnavailableBackend(name.to_owned()))
    }

    /// The backend that the variable `BBC_SIMD` names, or without it the fastest. The variable is read once.
    ///
    /// # Errors
    /// If `BBC_SIMD` names no backend that this CPU can run.
    pub fn from_env() -> Result<Self, UnavailableBackend> {
        static CHOICE: OnceLock<Result<Simd, UnavailableBackend>> = OnceLock::new();
        let choose = || match std::env::var_os("BBC_SIMD").filter(|name| !name.is_empty()) {
            Some(name) => Self::named(&name.to_string_lossy()),
            None => Ok(Self::fastest()),
        };
        CHOICE.get_or_init(choose).clone()
    }

    fn fastest() -> Self {
        Self::available().next().unwrap_or(Self(Backend::Scalar(scalar::Scalar)))
    }

    /// `avx512`, `avx2`, `neon` or `scalar`.
    pub fn name(self) -> &'static str {
        dispatch!(self, |lanes| lanes.name())
    }

    pub(crate) fn backend(self) -> Backend {
        self.0
    }
}

impl Default for Simd {
    /// As [`from_env`](Self::from_env), but the fastest backend where that fails.
    fn default() -> Self {
        Self::from_env().unwrap_or_else(|_| Self::fastest())
    }
}

/// A backend was asked for that does not exist, or that this CPU cannot run.
#[derive(Clone, Debug)]
pub struct UnavailableBackend(String);

impl fmt::Display for UnavailableBackend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut names: Vec<_> = Simd::available().map(Simd::name).collect();
        names.dedup();
        write!(formatter, "no SIMD backend {:?} on this CPU; BBC_SIMD may be {}", self.0, names.join(", "))
    }
}

impl std::error::Error for UnavailableBackend {}
