//! Reading and writing gRPC messages by the descriptors that the application registers.

#[cfg(feature = "descriptors")]
use prost::Message;
#[cfg(feature = "descriptors")]
use prost_reflect::{DescriptorPool, DynamicMessage, MethodDescriptor, SerializeOptions};
use serde_json::Value as Json;

/// The bytes before each message: whether it is compressed, and its length.
pub(crate) const PREFIX: usize = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Request,
    Reply,
}

/// Without the `descriptors` feature it knows no method.
#[derive(Default)]
pub(crate) struct Descriptors {
    #[cfg(feature = "descriptors")]
    pub(crate) pool: DescriptorPool,
}

/// The length of the first message in `data`, prefix included.
pub(crate) fn framed_length(data: &[u8]) -> Option<usize> {
    Some(PREFIX.saturating_add(u32::from_be_bytes(data.get(1..PREFIX)?.try_into().ok()?) as usize))
}

#[cfg(feature = "descriptors")]
impl Descriptors {
    fn method(&self, path: &str) -> Option<MethodDescriptor> {
        let (service, method) = path.trim_start_matches('/').split_once('/')?;
        self.pool.get_service_by_name(service)?.methods().find(|own| own.name() == method)
    }

    /// Whether the first message in that direction can be read, and waited for.
    pub(crate) fn reads(&self, path: &str, direction: Direction) -> bool {
        self.method(path)
            .is_some_and(|method| direction == Direction::Request || !method.is_server_streaming())
    }

    /// The first message in `data`, unless it is compressed. Each field is there under its own name
    /// and under its JSON name.
    pub(crate) fn decode(&self, path: &str, direction: Direction, data: &[u8]) -> Option<Json> {
        fn merge(into: &mut Json, other: Json) {
            match (into, other) {
                (Json::Array(items), Json::Array(others)) => {
                    items.iter_mut().zip(others).for_each(|(item, other)| merge(item, other))
                }
                (Json::Object(fields), Json::Object(others)) => {
                    others
                        .into_iter()
                        .for_each(|(name, other)| merge(fields.entry(name).or_insert(Json::Null), other));
                }
                (into, other) => *into = other,
            }
        }
        let method = self.method(path)?;
        let kind = if direction == Direction::Request { method.input() } else { method.output() };
        let message =
            DynamicMessage::decode(kind, data.get(PREFIX..framed_length(data)?).filter(|_| data[0] == 0)?)
                .ok()?;
        let mut json = Json::Null;
        for own_names in [false, true] {
            let options = SerializeOptions::new().skip_default_fields(false).use_proto_field_name(own_names);
            merge(&mut json, message.serialize_with_options(serde_json::value::Serializer, &options).ok()?);
        }
        Some(json)
    }

    /// A method's reply, from protobuf's JSON.
    pub(crate) fn encode_reply(&self, path: &str, json: &[u8]) -> Option<Vec<u8>> {
        let reply = DynamicMessage::deserialize(
            self.method(path)?.output(),
            &mut serde_json::Deserializer::from_slice(json),
        );
        reply.ok().map(|reply| reply.encode_to_vec())
    }
}

#[cfg(not(feature = "descriptors"))]
impl Descriptors {
    pub(crate) fn reads(&self, _: &str, _: Direction) -> bool {
        false
    }

    pub(crate) fn decode(&self, _: &str, _: Direction, _: &[u8]) -> Option<Json> {
        None
    }

    pub(crate) fn encode_reply(&self, _: &str, _: &[u8]) -> Option<Vec<u8>> {
        None
    }
}
