//! Following the frames that arrive on a connection, for the few facts that h2 does not report.
//!
//! Nothing is checked here. h2 reads the same bytes, and closes a connection whose frames are malformed.

const FRAME_HEADER_BYTES: usize = 9;
const SETTING_BYTES: usize = 6;
/// A GOAWAY starts with the last stream and the error code.
const GOAWAY_BYTES: usize = 8;

const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const GOAWAY: u8 = 7;
const CONTINUATION: u8 = 9;

const END_HEADERS_FLAG: u8 = 4;
const STREAM_ID_MASK: u32 = u32::MAX >> 1;

const MAX_CONCURRENT_STREAMS: u16 = 3;
const MAX_HEADER_LIST_SIZE: u16 = 6;

/// Something that the peer has said.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    MaxStreams(u32),
    MaxHeadBytes(u32),
    /// A whole SETTINGS frame has arrived.
    SettingsEnded,
    GoAway {
        last_stream: u32,
        is_error: bool,
    },
    /// A head or trailers have begun. No other frame may come until they have ended.
    HeadBegun,
    HeadEnded,
}

/// Takes a connection's bytes from the first frame on, in pieces of any size.
#[derive(Default)]
pub(crate) struct FrameScanner {
    /// `None` between two frames.
    frame: Option<Frame>,
    /// The frame header, the setting or the start of a GOAWAY, as far as it has arrived.
    field: [u8; FRAME_HEADER_BYTES],
    field_length: usize,
}

#[derive(Clone, Copy)]
struct Frame {
    kind: u8,
    flags: u8,
    payload_left: usize,
    /// The size of the payload's next field, or 0 if the rest is of no interest.
    wanted: usize,
}

impl FrameScanner {
    pub(crate) fn scan(&mut self, mut bytes: &[u8], mut report: impl FnMut(Event)) {
        while !bytes.is_empty() {
            self.frame = match self.frame {
                None => self.scan_header(&mut bytes, &mut report),
                Some(frame) => Some(self.scan_payload(frame, &mut bytes, &mut report)),
            };
            if let Some(ended) = self.frame.take_if(|frame| frame.payload_left == 0) {
                match ended.kind {
                    SETTINGS => report(Event::SettingsEnded),
                    HEADERS | CONTINUATION if ended.flags & END_HEADERS_FLAG != 0 => report(Event::HeadEnded),
                    _ => {}
                }
            }
        }
    }

    fn scan_header(&mut self, bytes: &mut &[u8], report: &mut impl FnMut(Event)) -> Option<Frame> {
        let [high, middle, low, kind, flags, ..] = self.fill_field(bytes, FRAME_HEADER_BYTES)?;
        if kind == HEADERS {
            report(Event::HeadBegun);
        }
        let wanted = match kind {
            SETTINGS => SETTING_BYTES,
            GOAWAY => GOAWAY_BYTES,
            _ => 0,
        };
        Some(Frame { kind, flags, payload_left: u32::from_be_bytes([0, high, middle, low]) as usize, wanted })
    }

    fn scan_payload(&mut self, mut frame: Frame, bytes: &mut &[u8], report: &mut impl FnMut(Event)) -> Frame {
        let length_before = bytes.len();
        let has_whole_field = frame.wanted > 0 && frame.wanted <= self.field_length + frame.payload_left;
        if !has_whole_field {
            *bytes = &bytes[frame.payload_left.min(bytes.len())..];
        } else if let Some(field) = self.fill_field(bytes, frame.wanted) {
            if frame.kind == GOAWAY {
                frame.wanted = 0;
                report(go_away(field));
            } else if let Some(setting) = setting(field) {
                report(setting);
            }
        }
        frame.payload_left -= length_before - bytes.len();
        frame
    }

    /// Moves bytes into the field, and returns the field once it has `size` of them.
    fn fill_field(&mut self, bytes: &mut &[u8], size: usize) -> Option<[u8; FRAME_HEADER_BYTES]> {
        let (taken, rest) = bytes.split_at(bytes.len().min(size - self.field_length));
        self.field[self.field_length..][..taken.len()].copy_from_slice(taken);
        self.field_length += taken.len();
        *bytes = rest;

        if self.field_length < size {
            return None;
        }
        self.field_length = 0;
        Some(self.field)
    }
}

fn setting(field: [u8; FRAME_HEADER_BYTES]) -> Option<Event> {
    let value = number_at(&field, 2);
    match u16::from_be_bytes([field[0], field[1]]) {
        MAX_CONCURRENT_STREAMS => Some(Event::MaxStreams(value)),
        MAX_HEADER_LIST_SIZE => Some(Event::MaxHeadBytes(value)),
        _ => None,
    }
}

fn go_away(field: [u8; FRAME_HEADER_BYTES]) -> Event {
    Event::GoAway { last_stream: number_at(&field, 0) & STREAM_ID_MASK, is_error: number_at(&field, 4) != 0 }
}

fn number_at(field: &[u8; FRAME_HEADER_BYTES], at: usize) -> u32 {
    u32::from_be_bytes([field[at], field[at + 1], field[at + 2], field[at + 3]])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, 0], payload].concat()
    }

    #[test]
    fn the_events_are_the_same_however_the_bytes_are_cut() {
        let bytes = [
            frame(SETTINGS, 0, &[0, 3, 0, 0, 0, 10, 0, 4, 0, 0, 0, 1, 0, 6, 0, 0, 1, 0]),
            frame(0, END_HEADERS_FLAG, &frame(GOAWAY, 0, &[0; 8])),
            frame(HEADERS, 0, b"part"),
            frame(CONTINUATION, END_HEADERS_FLAG, b""),
            frame(GOAWAY, 0, &[0x80, 0, 0, 5, 0, 0, 0, 11, 9, 9, 9, 9, 9, 9, 9, 9]),
        ]
        .concat();

        for size in 1..=bytes.len() {
            let mut scanner = FrameScanner::default();
            let mut events = Vec::new();
            for piece in bytes.chunks(size) {
                scanner.scan(piece, |event| events.push(event));
            }
            let expected = [
                Event::MaxStreams(10),
                Event::MaxHeadBytes(256),
                Event::SettingsEnded,
                Event::HeadBegun,
                Event::HeadEnded,
                Event::GoAway { last_stream: 5, is_error: true },
            ];
            assert_eq!(events, expected, "in pieces of {size}");
        }
    }
}
