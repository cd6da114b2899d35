//! The values, and the short ways to call a codec, that the tests share.

use cascache_codecs::{Cbor, Codec, CodecContext, Json, Keyring, MessagePack, Postcard};
use cascache_core::{BoxError, Error, ErrorKind, Fence};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct User {
    pub(crate) id: u32,
    pub(crate) name: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Proto {
    #[prost(string, tag = "1")]
    pub(crate) name: String,
    #[prost(message, optional, boxed, tag = "2")]
    pub(crate) next: Option<Box<Proto>>,
}

pub(crate) fn ada() -> User {
    User { id: 42, name: "Ada".into() }
}

pub(crate) fn proto() -> Proto {
    Proto { name: "Ada".into(), next: None }
}

pub(crate) fn keys() -> Keyring {
    Keyring::new(&[7; 32])
}

pub(crate) fn cx() -> CodecContext<'static> {
    CodecContext::new("cas:4:user:42", Fence::from_bytes([1; Fence::LEN]))
}

/// Encodes after other bytes, as a cache does, and checks that they are left alone.
pub(crate) fn encode<V>(codec: &(impl Codec<V> + ?Sized), value: &V) -> Result<Vec<u8>, BoxError> {
    let mut out = b"header".to_vec();
    codec.encode(value, cx(), &mut out)?;
    Ok(out.strip_prefix(b"header").expect("the header is intact").to_vec())
}

pub(crate) fn decode<V>(codec: &(impl Codec<V> + ?Sized), bytes: &[u8]) -> Result<V, BoxError> {
    codec.decode(bytes, cx())
}

pub(crate) fn kind(error: &BoxError) -> ErrorKind {
    error.downcast_ref::<Error>().expect("a cascache error").kind()
}

pub(crate) fn serde_codecs<V: Serialize + DeserializeOwned>()
-> [(&'static str, Box<dyn Codec<V>>); 5] {
    [
        ("json", Box::new(Json)),
        ("postcard", Box::new(Postcard)),
        ("msgpack", Box::new(MessagePack)),
        ("cbor", Box::new(Cbor)),
        ("deterministic cbor", Box::new(Cbor.deterministic())),
    ]
}
