//! Writing routing keys into a request.

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{BAGGAGE, Forms, HEADERS, LABEL, NAMES, USER, Wire, first_value};
use crate::refusal::{Reason, Refusal};
use crate::{Text, baggage};

/// Combinations of space, rule, lane and consumer that are kept encoded.
const FRAMES: usize = 8;

/// Writes the keys of one thread's calls. Values are cut from one block, so that many requests share
/// an allocation, and all but the user, which seldom differ, are encoded once.
#[derive(Default)]
pub struct Writer {
    arena: BytesMut,
    /// The oldest first.
    frames: Vec<Frame>,
}

/// The keys but for the user, in both forms.
struct Frame {
    values: [Text; 6],
    default_lane: bool,
    /// Those that a header can carry, and the position of one that none can.
    plain: Vec<(HeaderName, HeaderValue)>,
    needs_baggage: Option<usize>,
    /// The baggage members before the user's and after it, and how many each are.
    around: [(Bytes, usize); 2],
}

/// Whether a header carries this value unchanged.
fn is_plain(value: &str) -> bool {
    value.bytes().all(|byte| (b' '..=b'~').contains(&byte)) && value.trim_ascii().len() == value.len()
}

fn is_plain_key(value: &str) -> bool {
    is_plain(value) && first_value(value).len() == value.len()
}

impl Frame {
    #[cold]
    fn new(wire: &Wire<'_>) -> Self {
        let values = Wire { user: "", ..*wire }.known();
        let set = || values.into_iter().enumerate().filter(|(_, value)| !value.is_empty());
        let header = |(position, value): (usize, &str)| {
            Some((
                HEADERS[position].clone(),
                HeaderValue::from_str(value).ok().filter(|_| is_plain_key(value))?,
            ))
        };
        let label = Some((LABEL, wire.lane)).filter(|_| !wire.default_lane && !wire.lane.is_empty());
        let encode = |after: bool| {
            let mut encoded = BytesMut::new();
            let mut writer = baggage::Writer::new(&mut encoded);
            let members = set()
                .filter(|(position, _)| (*position > USER) == after)
                .map(|(position, value)| (NAMES[position], value));
            members.chain(label.filter(|_| after)).for_each(|(name, value)| writer.pair(name, value));
            let count = writer.members();
            (encoded.freeze(), count)
        };
        Self {
            values: values.map(Text::from),
            default_lane: wire.default_lane,
            plain: set().filter_map(header).collect(),
            needs_baggage: set().find(|(_, value)| !is_plain_key(value)).map(|(position, _)| position),
            around: [false, true].map(encode),
        }
    }

    #[inline]
    fn is_of(&self, wire: &Wire<'_>) -> bool {
        let [space, rule, _, lane_space, lane, consumer] = &self.values;
        lane == wire.lane
            && rule == wire.rule
            && consumer == wire.consumer
            && space == wire.space
            && lane_space == wire.lane_space
            && self.default_lane == wire.default_lane
    }
}

/// A header value with what `write` writes, unless that is nothing.
#[inline]
fn cut(arena: &mut BytesMut, write: impl FnOnce(&mut BytesMut)) -> Option<HeaderValue> {
    // The block is used again once the requests that were cut from it are gone.
    if arena.capacity() < 512 && !arena.try_reclaim(512) {
        *arena = BytesMut::with_capacity(8_192);
    }
    write(arena);
    HeaderValue::from_maybe_shared(Some(arena).filter(|arena| !arena.is_empty())?.split().freeze()).ok()
}

impl Writer {
    /// Any other header value, from the same block.
    #[inline]
    pub fn value(&mut self, write: impl FnOnce(&mut BytesMut)) -> Option<HeaderValue> {
        cut(&mut self.arena, write)
    }

    /// Writes the keys into headers that hold none.
    pub fn write(&mut self, wire: &Wire<'_>, headers: &mut HeaderMap, forms: Forms) -> Result<(), Refusal> {
        wire.check_lengths()?;
        let position = self.frames.iter().position(|frame| frame.is_of(wire)).unwrap_or_else(|| {
            self.frames.drain(..(self.frames.len() + 1).saturating_sub(FRAMES));
            self.frames.push(Frame::new(wire));
            self.frames.len() - 1
        });
        let (frame, arena) = (&self.frames[position], &mut self.arena);
        let room = if forms.headers { frame.plain.len() + wire.carried.len() + 3 } else { 2 };
        headers
            .try_reserve(room)
            .map_err(|_| Refusal::from(Reason::BadRequest).because("The request has too many headers."))?;
        let mut insert = |name: HeaderName, value: Option<HeaderValue>| {
            drop(value.map(|value| headers.try_insert(name, value)))
        };
        if forms.headers {
            let user_is_plain = is_plain_key(wire.user);
            if let (Some(position), false) =
                (frame.needs_baggage.or((!user_is_plain).then_some(USER)), forms.baggage)
            {
                return Err(Refusal::from(Reason::BadKey)
                    .because(format_args!("{} needs baggage, which is off.", NAMES[position])));
            } else if user_is_plain {
                insert(HEADERS[USER].clone(), cut(arena, |out| out.extend_from_slice(wire.user.as_bytes())));
            }
            frame.plain.iter().for_each(|(name, value)| insert(name.clone(), Some(value.clone())));
            for (name, value) in wire.carried.iter().filter(|(_, value)| is_plain(value)) {
                if let Ok(name) = HeaderName::from_bytes(name.as_bytes()) {
                    insert(name, cut(arena, |out| out.extend_from_slice(value.as_bytes())));
                }
            }
        }
        let all = |out: &mut BytesMut| {
            let mut writer = baggage::Writer::new(out);
            if forms.baggage {
                let [before, after] = &frame.around;
                writer.counted(&before.0, before.1);
                if !wire.user.is_empty() {
                    writer.pair(NAMES[USER], wire.user);
                }
                writer.counted(&after.0, after.1);
                wire.carried
                    .iter()
                    .filter(|(_, value)| !value.is_empty())
                    .for_each(|(name, value)| writer.pair(name, value));
            }
            writer.encoded(wire.foreign);
        };
        insert(BAGGAGE.clone(), cut(arena, all));
        Ok(())
    }
}
