//! An entry's key, taken apart again.

use percent_encoding::percent_decode_str;

/// The parts of `prefix:{region/name}` or `prefix:{region:name}`, escaped as they are there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyParts<'a> {
    /// The region's prefix.
    pub prefix: &'a str,
    /// The root region's name, then a dot before each level below it.
    pub region: &'a str,
    /// The function's path or namespace. `None` for a direct key.
    pub function: Option<&'a str>,
    /// The direct key, or the function with its arguments.
    pub name: &'a str,
}

impl<'a> KeyParts<'a> {
    /// `None` unless it is an entry's key.
    pub fn of(key: &'a str) -> Option<Self> {
        let (prefix, rest) = key.strip_suffix('}')?.split_once(":{")?;
        if [prefix, rest].iter().any(|part| part.contains(['{', '}'])) {
            return None;
        }
        let (region, rest) = rest.split_at(rest.find([':', '/'])?);
        let function = match rest.strip_prefix(':') {
            Some(call) => Some(call.strip_suffix(')')?.split_once('(')?.0.split('@').next()?),
            None => None,
        };
        Some(Self { prefix, region, function, name: &rest[1..] })
    }
}

/// A part of a key as it was given, unless it was so long that it became a hash.
pub fn unescape(part: &str) -> String {
    percent_decode_str(part).decode_utf8_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_entrys_key_has_parts() {
        let parts = |key| KeyParts::of(key).map(|it| (it.prefix, it.region, it.function, it.name));
        assert_eq!(parts("a:b:{r.c/u:7}"), Some(("a:b", "r.c", None, "u:7")));
        assert_eq!(parts(":{/}"), Some(("", "", None, "")));
        assert_eq!(parts("p:{r:m::f@v2('a/(')}"), Some(("p", "r", Some("m::f"), "m::f@v2('a/(')")));
        for other in ["p:{r}:stamp", "p:{r:f}:stamp", "p:{r/k}:lock", "p:{}", "p:{r:f}", "p:{r/{}}"]
        {
            assert_eq!(parts(other), None, "{other}");
        }
    }
}
