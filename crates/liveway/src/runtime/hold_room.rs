//! The bounds on the calls that one process holds during a shift.

use parking_lot::Mutex;

/// The most calls that are on hold at once.
const MAX_CALLS: usize = 4_096;
/// The most bytes of their bodies that are in memory.
const MAX_BYTES: usize = 64 << 20;

/// Counts the calls that are on hold.
#[derive(Default)]
pub(crate) struct HoldRoom(Mutex<Taken>);

#[derive(Default)]
struct Taken {
    calls: usize,
    bytes: usize,
}

/// One call's share of the room, until it is dropped.
pub(crate) struct Place<'a> {
    room: &'a HoldRoom,
    bytes: usize,
}

impl HoldRoom {
    /// A place for a call with so many bytes of its body in memory, if there is one.
    pub(crate) fn enter(&self, bytes: usize) -> Option<Place<'_>> {
        let mut taken = self.0.lock();
        if taken.calls == MAX_CALLS || bytes > MAX_BYTES - taken.bytes {
            return None;
        }
        taken.calls += 1;
        taken.bytes += bytes;
        Some(Place { room: self, bytes })
    }

    pub(crate) fn calls(&self) -> usize {
        self.0.lock().calls
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut taken = self.room.0.lock();
        taken.calls -= 1;
        taken.bytes -= self.bytes;
    }
}
