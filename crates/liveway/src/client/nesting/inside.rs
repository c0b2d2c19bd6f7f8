//! Finding out whether a service has one of our client layers inside it.
//!
//! Types cannot tell, since anyone's layers may stand between, boxed or not. But Tower's contract has a
//! layer pass `poll_ready` on to its inner service, and with it a waker. So before its first call, a layer
//! polls its inner service with a waker of a type that our layers know, and they answer by waking it.
//!
//! A `Buffer` or a `service_fn` does not pass `poll_ready` on. Behind one of those, the first call shows
//! whether a layer of ours takes its attempt over.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Wake, Waker};

use crate::client::inner::Inner;

/// What a layer knows of its inner service. All clones of the layer's service share it.
#[derive(Debug, Default)]
pub(in crate::client) struct Inside(AtomicU8);

/// Knowledge only ever moves down this list. A layer between may answer some calls by itself, so
/// `NoLayerSoFar` is never final.
#[derive(Clone, Copy)]
enum Knowledge {
    NotProbed,
    /// The probe got no answer. The layer picks as the whole stack would, in case a layer of ours is hidden.
    Unknown,
    /// An attempt has come back that no layer took over. The layer picks by its own steps alone.
    NoLayerSoFar,
    /// The layer leaves every step but failover to the one inside.
    Layer,
}

impl Inside {
    /// Probes `inner`, unless that has been done.
    #[inline]
    pub(in crate::client) fn probe_once<S: Inner>(&self, inner: &S) {
        if self.is(Knowledge::NotProbed) {
            self.learn(if answers_probe(inner.clone()) { Knowledge::Layer } else { Knowledge::Unknown });
        }
    }

    #[inline]
    pub(in crate::client) fn is_layer(&self) -> bool {
        self.is(Knowledge::Layer)
    }

    #[inline]
    pub(super) fn is_unknown(&self) -> bool {
        self.is(Knowledge::Unknown)
    }

    pub(super) fn found_layer(&self) {
        self.learn(Knowledge::Layer);
    }

    pub(super) fn found_no_layer(&self) {
        self.learn(Knowledge::NoLayerSoFar);
    }

    #[inline]
    fn is(&self, knowledge: Knowledge) -> bool {
        self.0.load(Relaxed) == knowledge as u8
    }

    fn learn(&self, knowledge: Knowledge) {
        // Reading first spares nearly every call a write to memory that all threads share.
        if self.0.load(Relaxed) < knowledge as u8 {
            self.0.fetch_max(knowledge as u8, Relaxed);
        }
    }
}

#[derive(Default)]
struct Probe {
    was_answered: AtomicBool,
}

impl Wake for Probe {
    fn wake(self: Arc<Self>) {
        self.was_answered.store(true, Relaxed);
    }
}

/// Every probe's waker is made by this one copy of the code, so that they all have the same vtable.
#[inline(never)]
fn waker_of(probe: Arc<Probe>) -> Waker {
    Waker::from(probe)
}

/// `inner` is a clone, and is dropped with whatever its `poll_ready` has reserved.
#[cold]
fn answers_probe<S: Inner>(mut inner: S) -> bool {
    let probe = Arc::<Probe>::default();
    let readiness = inner.poll_ready(&mut Context::from_waker(&waker_of(probe.clone())));
    // A service that is not ready may wake the waker for reasons of its own.
    readiness.is_ready() && probe.was_answered.load(Relaxed)
}

/// Tells a client layer further out that one of our client services is inside it, if `cx` is that layer's probe.
/// Each of them calls this from its `poll_ready`.
#[inline]
pub(in crate::client) fn answer_probe(cx: &Context<'_>) {
    static SAMPLE: LazyLock<Waker> = LazyLock::new(|| waker_of(Arc::default()));
    if std::ptr::eq(cx.waker().vtable(), SAMPLE.vtable()) {
        cx.waker().wake_by_ref();
    }
}
