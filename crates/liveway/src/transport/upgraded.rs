//! Keeping something for as long as an upgraded connection, such as a WebSocket, stays open.

use std::sync::{Arc, OnceLock, Weak};

use super::socket::ReadObserver;

type Slot = OnceLock<Box<dyn Send + Sync>>;

/// The part of an HTTP/1.1 socket that holds what is kept.
#[derive(Default)]
pub(super) struct Attachment(Arc<Slot>);

impl Attachment {
    pub(super) fn handle(&self) -> UpgradedSocket {
        UpgradedSocket(Arc::downgrade(&self.0))
    }
}

impl ReadObserver for Attachment {
    fn on_read(&mut self, _: &[u8]) {}
}

/// In the extensions of a response that switches protocols.
#[derive(Clone)]
pub(crate) struct UpgradedSocket(Weak<Slot>);

impl UpgradedSocket {
    /// Drops `value` when the socket is dropped. A socket keeps only one value.
    pub(crate) fn keep(&self, value: impl Send + Sync + 'static) {
        if let Some(slot) = self.0.upgrade() {
            let _ = slot.set(Box::new(value));
        }
    }
}
