//! Reading and writing gRPC messages by the descriptors that the application registers.
//!
//! A method is named by the path of its requests, `/package.Service/Method`.

#[cfg(feature = "descriptors")]
use prost::Message;
#[cfg(feature = "descriptors")]
use prost_reflect::{DescriptorPool, DynamicMessage, MethodDescriptor, SerializeOptions};
use serde_json::Value as Json;

/// The length of the prefix before each message: one byte that says whether the message is compressed, and
/// four for the message's length.
pub(crate) const PREFIX_LENGTH: usize = 5;

/// Which of a method's two message types is meant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Request,
    Reply,
}

/// The registered descriptors. Without the `descriptors` feature, no method is known.
#[derive(Default)]
pub(crate) struct Descriptors {
    #[cfg(feature = "descriptors")]
    pub(crate) pool: DescriptorPool,
}

/// The length of the first message in `data`, prefix included. It is `None` until the whole prefix is there.
pub(crate) fn framed_length(data: &[u8]) -> Option<usize> {
    let [_compressed, length @ ..] = *data.first_chunk::<PREFIX_LENGTH>()?;
    Some(PREFIX_LENGTH.saturating_add(u32::from_be_bytes(length) as usize))
}

#[cfg(feature = "descriptors")]
impl Descriptors {
    /// Whether the method's first message in this direction can be decoded and may be waited for. A stream
    /// of replies is not waited for.
    pub(crate) fn reads(&self, path: &str, direction: Direction) -> bool {
        let Some(method) = self.method(path) else { return false };
        match direction {
            Direction::Request => true,
            Direction::Reply => !method.is_server_streaming(),
        }
    }

    /// The first message in `data` as JSON, unless it is compressed. Each field is there twice: under its
    /// name in the `.proto` file, and under its JSON name.
    pub(crate) fn decode(&self, path: &str, direction: Direction, data: &[u8]) -> Option<Json> {
        let method = self.method(path)?;
        let message_type = match direction {
            Direction::Request => method.input(),
            Direction::Reply => method.output(),
        };
        let message = DynamicMessage::decode(message_type, first_uncompressed_message(data)?).ok()?;

        let to_json = |options| message.serialize_with_options(serde_json::value::Serializer, &options).ok();
        let with_defaults = SerializeOptions::new().skip_default_fields(false);
        let mut json = to_json(with_defaults.clone())?;
        merge(&mut json, to_json(with_defaults.use_proto_field_name(true))?);
        Some(json)
    }

    /// Encodes a reply of the method, which is given in protobuf's JSON. The result has no prefix.
    pub(crate) fn encode_reply(&self, path: &str, json: &[u8]) -> Option<Vec<u8>> {
        let message_type = self.method(path)?.output();
        let mut json = serde_json::Deserializer::from_slice(json);
        let reply = DynamicMessage::deserialize(message_type, &mut json).ok()?;
        Some(reply.encode_to_vec())
    }

    fn method(&self, path: &str) -> Option<MethodDescriptor> {
        let (service, name) = path.trim_start_matches('/').split_once('/')?;
        self.pool.get_service_by_name(service)?.methods().find(|method| method.name() == name)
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

/// The first message in `data` without its prefix, if all of it is there and it is not compressed.
#[cfg(feature = "descriptors")]
fn first_uncompressed_message(data: &[u8]) -> Option<&[u8]> {
    let is_compressed = *data.first()? != 0;
    if is_compressed {
        return None;
    }
    data.get(PREFIX_LENGTH..framed_length(data)?)
}

/// Adds the fields of `other` to `json`, at every depth. Where both have a plain value, `other` wins.
#[cfg(feature = "descriptors")]
fn merge(json: &mut Json, other: Json) {
    match (json, other) {
        (Json::Array(items), Json::Array(other_items)) => {
            for (item, other_item) in items.iter_mut().zip(other_items) {
                merge(item, other_item);
            }
        }
        (Json::Object(fields), Json::Object(other_fields)) => {
            for (name, other_field) in other_fields {
                merge(fields.entry(name).or_insert(Json::Null), other_field);
            }
        }
        (json, other) => *json = other,
    }
}
