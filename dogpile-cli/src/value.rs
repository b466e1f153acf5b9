//! A stored value as JSON, without its type.

use dogpile::Encoding;
use rmpv::Value;
use serde::{Serialize, Serializer};
use serde_json::value::{RawValue, to_raw_value};

/// rmpv counts two for each level, and a region's `max_depth` is at most 1,000.
const MAX_DEPTH: usize = 2 * 1000 + 8;

/// `None` if the bytes are not what the encoding says.
pub(crate) fn to_json(encoding: Encoding, mut bytes: &[u8]) -> Option<Box<RawValue>> {
    match encoding {
        Encoding::MessagePack => {
            let value = rmpv::decode::read_value_with_max_depth(&mut bytes, MAX_DEPTH).ok()?;
            to_raw_value(&AsJson(&value)).ok().filter(|_| bytes.is_empty())
        }
        // As text, which keeps the order of fields and all digits.
        Encoding::Json | Encoding::Counter => {
            let json: &RawValue = serde_json::from_slice(bytes).ok()?;
            RawValue::from_string(json.get().replace(['\n', '\r', '\t'], " ")).ok()
        }
        _ => str::from_utf8(bytes).map_or_else(|_| to_raw_value(bytes), to_raw_value).ok(),
    }
}

struct AsJson<'a>(&'a Value);

fn field_name(key: &Value) -> Option<String> {
    match key {
        Value::String(text) => text.as_str().map(Into::into),
        Value::Integer(_) | Value::Boolean(_) => Some(key.to_string()),
        _ => None,
    }
}

impl Serialize for AsJson<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Nil => to.serialize_unit(),
            Value::Boolean(it) => it.serialize(to),
            Value::Integer(it) => {
                it.as_i64().map(i128::from).or(it.as_u64().map(i128::from)).serialize(to)
            }
            Value::F32(it) if it.is_finite() => it.serialize(to),
            Value::F64(it) if it.is_finite() => it.serialize(to),
            // JSON would make `null` of them.
            Value::F32(_) | Value::F64(_) => to.collect_str(self.0),
            Value::String(it) => match it.as_str() {
                Some(text) => text.serialize(to),
                None => it.as_bytes().serialize(to),
            },
            Value::Binary(bytes) => bytes.serialize(to),
            Value::Ext(kind, bytes) => (kind, bytes).serialize(to),
            Value::Array(items) => to.collect_seq(items.iter().map(AsJson)),
            Value::Map(pairs) => {
                let names: Option<Vec<_>> = pairs.iter().map(|(key, _)| field_name(key)).collect();
                match names {
                    Some(names) => {
                        to.collect_map(names.iter().zip(pairs.iter().map(|(_, it)| AsJson(it))))
                    }
                    None => to.collect_seq(pairs.iter().map(|(key, it)| [AsJson(key), AsJson(it)])),
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn json(encoding: Encoding, bytes: &[u8]) -> Option<String> {
        to_json(encoding, bytes).map(|it| it.get().into())
    }

    #[test]
    fn what_json_has_no_form_for_is_still_shown() {
        for (bytes, expected) in [
            (&b"\x82\xa1b\x01\xa1a\xc0"[..], r#"{"b":1,"a":null}"#),
            (b"\x81\x07\xc3", r#"{"7":true}"#),
            (b"\x81\x92\x01\x02\xff", "[[[1,2],-1]]"),
            (b"\xc4\x02\x00\xff", "[0,255]"),
            (b"\xca\x7f\xc0\x00\x00", r#""NaN""#),
            (b"\xcf\xff\xff\xff\xff\xff\xff\xff\xff", "18446744073709551615"),
        ] {
            assert_eq!(json(Encoding::MessagePack, bytes).unwrap(), expected);
        }
        assert_eq!(json(Encoding::Counter, b"   -7").unwrap(), "-7");
        assert_eq!(json(Encoding::Json, b"[1,\r\n2e400]").unwrap(), "[1,  2e400]");
        assert_eq!(json(Encoding::Custom, b"a\n").unwrap(), r#""a\n""#);
        assert_eq!(json(Encoding::Custom, b"a\xff").unwrap(), "[97,255]");
    }

    #[test]
    fn damaged_bytes_are_no_value() {
        for bytes in
            [&b"\x92\x01"[..], b"\x01\x01", b"\xdd\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff"]
        {
            assert_eq!(json(Encoding::MessagePack, bytes), None);
        }
        assert_eq!(json(Encoding::Json, b"\"a\nb\""), None);
    }
}
