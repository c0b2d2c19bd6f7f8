//! Making a context current for one poll at a time, so that no other task can see it.

use std::cell::RefCell;
use std::pin::Pin;
use std::task::{self, Poll};

use pin_project_lite::pin_project;

use super::Context;
use super::outside::OutsideKeys;

thread_local! {
    static CURRENT: RefCell<Context> = const { RefCell::new(Context(None)) };
}

pub(super) fn get() -> Context {
    CURRENT.try_with(|current| current.borrow().clone()).unwrap_or_default()
}

/// `context` with what the application has set as OpenTelemetry baggage, if the process `is_bridged`.
#[inline]
#[cfg_attr(not(feature = "opentelemetry"), expect(unused_variables))]
pub(crate) fn with_otel_baggage(context: Context, is_bridged: bool, outside: &OutsideKeys) -> Context {
    #[cfg(feature = "opentelemetry")]
    if is_bridged {
        return super::bridge::absorb(context, outside);
    }
    context
}

/// A context with what it takes to make it current.
#[derive(Default)]
pub(crate) struct Attached {
    context: Context,
    #[cfg(feature = "opentelemetry")]
    bridge: super::bridge::Bridge,
}

/// Puts the outer context back, on a panic too.
struct Swapped<'a>(&'a mut Context);

impl Swapped<'_> {
    #[inline]
    fn swap(&mut self) {
        let _ = CURRENT.try_with(|current| std::mem::swap(&mut *current.borrow_mut(), self.0));
    }
}

impl Drop for Swapped<'_> {
    #[inline]
    fn drop(&mut self) {
        self.swap();
    }
}

impl Attached {
    pub(crate) fn new(context: Context) -> Self {
        Self {
            context,
            #[cfg(feature = "opentelemetry")]
            bridge: Default::default(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.context.is_empty()
    }

    /// Does `work` with the context current.
    #[inline]
    pub(crate) fn run<T>(&mut self, work: impl FnOnce() -> T) -> T {
        if self.context.is_empty() {
            return work();
        }
        #[cfg(feature = "opentelemetry")]
        let _bridged = (!self.context.data().is_unbridged).then(|| self.bridge.attach(&self.context));
        let mut swapped = Swapped(&mut self.context);
        swapped.swap();
        work()
    }
}

pin_project! {
    /// The future that [`Context::scope`] returns.
    pub struct Scoped<F> {
        #[pin]
        future: F,
        attached: Attached,
    }
}

impl<F> Scoped<F> {
    pub(super) fn new(context: Context, future: F) -> Self {
        // An empty context is never attached, and this one must hide the outer context too.
        let context = if context.is_empty() { Context::of(Default::default()) } else { context };
        Self { future, attached: Attached::new(context) }
    }
}

impl<F: Future> Future for Scoped<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        this.attached.run(|| this.future.poll(cx))
    }
}

impl<F> std::fmt::Debug for Scoped<F> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Scoped").field("context", &self.attached.context).finish_non_exhaustive()
    }
}
