//! Writing routing keys into a request.

use bytes::BytesMut;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::encoded::EncodedKeys;
use super::header::{BAGGAGE, Forms, header_of};
use super::name::KnownKey;
use super::outgoing::OutgoingKeys;
use super::value::{fits_header, fits_known_header};
use crate::baggage;
use crate::refusal::{Reason, Refusal};

/// How many combinations of space, rule, lane and consumer are kept encoded.
const CACHED_COMBINATIONS: usize = 8;
/// A request with at most this many headers is given a copy of the encoded keys, and its own are added to that.
const FEW_HEADERS: usize = 3;
/// The size of the blocks that header values are cut from.
const BLOCK_BYTES: usize = 8_192;
/// A block with less room than this is reclaimed or replaced.
const MIN_FREE_BYTES: usize = 512;

/// Writes the keys of one thread's calls.
///
/// Header values are cut from one block, so that many requests share an allocation. The keys other than
/// the user seldom differ, so they are encoded once.
#[derive(Default)]
pub struct Writer {
    arena: Arena,
    cache: Cache,
}

impl Writer {
    /// Makes any other header value from the same block. It is `None` if `write` writes nothing valid.
    #[inline]
    pub fn value(&mut self, write: impl FnOnce(&mut BytesMut)) -> Option<HeaderValue> {
        self.arena.value(write)
    }

    /// Writes the keys into headers that hold none.
    pub fn write(
        &mut self,
        outgoing: &OutgoingKeys<'_>,
        headers: &mut HeaderMap,
        forms: Forms,
    ) -> Result<(), Refusal> {
        outgoing.check_lengths()?;
        let encoded = self.cache.get_or_encode(outgoing);

        // Most calls have a user and few headers of their own, and then it is cheaper to move those.
        let is_usual =
            forms == Forms::BOTH && outgoing.carried.is_empty() && fits_known_header(outgoing.user);
        if is_usual
            && headers.len() <= FEW_HEADERS
            && let Some(user) = self.arena.copy(outgoing.user)
            && let Some(baggage) = self.arena.value(|out| write_baggage(outgoing, encoded, forms, out))
        {
            let own = std::mem::replace(headers, encoded.header_map(user, baggage));
            if !own.is_empty() {
                headers.extend(own);
            }
            return Ok(());
        }

        // The plain headers include the user's. The other two are the baggage and a deadline.
        let plain_headers =
            if forms.headers { encoded.headers.len() + 1 + outgoing.carried.len() } else { 0 };
        if headers.try_reserve(plain_headers + 2).is_err() {
            return Err(Refusal::from(Reason::BadRequest).because("The request has too many headers."));
        }

        if forms.headers {
            write_plain_headers(outgoing, encoded, forms, &mut self.arena, headers)?;
        }
        if let Some(value) = self.arena.value(|out| write_baggage(outgoing, encoded, forms, out)) {
            insert(headers, BAGGAGE.clone(), value);
        }
        Ok(())
    }
}

/// Writes each key that a plain header can carry. A known key that travels in neither form is refused.
#[inline]
fn write_plain_headers(
    outgoing: &OutgoingKeys<'_>,
    encoded: &EncodedKeys,
    forms: Forms,
    arena: &mut Arena,
    headers: &mut HeaderMap,
) -> Result<(), Refusal> {
    let user_fits = fits_known_header(outgoing.user);
    let needs_baggage = encoded.needs_baggage.or((!user_fits).then_some(KnownKey::User));
    if let Some(key) = needs_baggage
        && !forms.baggage
    {
        let cause = format_args!("{} needs baggage, which is off.", key.name());
        return Err(Refusal::from(Reason::BadKey).because(cause));
    }

    if user_fits && let Some(user) = arena.copy(outgoing.user) {
        insert(headers, header_of(KnownKey::User), user);
    }
    for (name, value) in &encoded.headers {
        insert(headers, name.clone(), value.clone());
    }
    for (name, value) in outgoing.carried {
        if fits_header(value)
            && let Ok(name) = HeaderName::from_bytes(name.as_bytes())
            && let Some(value) = arena.copy(value)
        {
            insert(headers, name, value);
        }
    }
    Ok(())
}

/// Writes the value of the `baggage` header. The keys come first, so that a limit cuts foreign members.
#[inline]
fn write_baggage(outgoing: &OutgoingKeys<'_>, encoded: &EncodedKeys, forms: Forms, out: &mut BytesMut) {
    let mut writer = baggage::Writer::new(out);
    if forms.baggage {
        encoded.before_user.write_to(&mut writer);
        if !outgoing.user.is_empty() {
            writer.pair(KnownKey::User.name(), outgoing.user);
        }
        encoded.after_user.write_to(&mut writer);

        for (name, value) in outgoing.carried {
            if !value.is_empty() {
                writer.pair(name, value);
            }
        }
    }
    writer.encoded(outgoing.foreign);
}

/// Inserts a header for which room has been reserved.
#[inline]
fn insert(headers: &mut HeaderMap, name: HeaderName, value: HeaderValue) {
    let _ = headers.try_insert(name, value);
}

/// The combinations of keys that were encoded last.
#[derive(Default)]
struct Cache {
    oldest_first: Vec<EncodedKeys>,
}

impl Cache {
    #[inline]
    fn get_or_encode(&mut self, outgoing: &OutgoingKeys<'_>) -> &EncodedKeys {
        if let Some(position) = self.oldest_first.iter().position(|encoded| encoded.matches(outgoing)) {
            return &self.oldest_first[position];
        }

        if self.oldest_first.len() == CACHED_COMBINATIONS {
            self.oldest_first.remove(0);
        }
        self.oldest_first.push_mut(EncodedKeys::new(outgoing))
    }
}

/// The block that header values are cut from.
#[derive(Default)]
struct Arena {
    block: BytesMut,
}

impl Arena {
    /// A header value with what `write` writes, unless that is empty or not valid in a header.
    #[inline]
    fn value(&mut self, write: impl FnOnce(&mut BytesMut)) -> Option<HeaderValue> {
        if self.block.capacity() < MIN_FREE_BYTES {
            // The block can be used again once the requests that were cut from it are gone.
            let reclaimed = self.block.try_reclaim(MIN_FREE_BYTES);
            if !reclaimed {
                self.block = BytesMut::with_capacity(BLOCK_BYTES);
            }
        }

        write(&mut self.block);
        if self.block.is_empty() {
            return None;
        }
        HeaderValue::from_maybe_shared(self.block.split().freeze()).ok()
    }

    #[inline]
    fn copy(&mut self, text: &str) -> Option<HeaderValue> {
        self.value(|out| out.extend_from_slice(text.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::Keys;

    #[test]
    fn a_request_gets_the_same_keys_and_keeps_its_headers_however_many_it_has() {
        let keys =
            Keys { space: "shop".into(), user: "alice".into(), lane: "beta".into(), ..Keys::default() };
        for count in 0..=FEW_HEADERS + 1 {
            let mut headers = HeaderMap::new();
            for _ in 0..count {
                headers.append("accept", HeaderValue::from_static(""));
            }
            Writer::default().write(&OutgoingKeys::of(&keys), &mut headers, Forms::BOTH).unwrap();

            assert_eq!(headers.get_all("accept").iter().filter(|value| value.is_empty()).count(), count);
            assert_eq!(headers.len(), count + 4);
            assert_eq!(
                [&headers["x-live-uid"], &headers["x-live-space-id"], &headers["x-lane-code"]],
                ["alice", "shop", "beta"]
            );
            assert_eq!(
                headers["baggage"],
                "x-live-space-id=shop,x-live-uid=alice,x-lane-code=beta,OpenSergo-Label=beta"
            );
        }
    }
}
