//! Redis URLs. No error here quotes a part of the URL that could be a password.

use std::path::Path;

use dogpile_core::Error;
use percent_encoding::percent_decode_str;
use url::Url;

use super::{Address, Password, REDIS_PORT, RedisConfig, SENTINEL_PORT, Servers};
use crate::error;

const SCHEMES: &str =
    "redis://, redis-sentinel:// or redis-cluster:// (rediss… for TLS), or redis+unix://";

const ESCAPE: &str = "percent-encode a password: write `#`, `/` and `?` as %23, %2F and %3F";

fn invalid(cause: impl std::fmt::Display) -> Error {
    error::config(format_args!("invalid Redis URL: {cause}"))
}

fn decode(text: &str) -> Result<String, Error> {
    Ok(percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| invalid("an escape is not UTF-8"))?
        .into_owned())
}

fn db(text: &str) -> Result<u8, Error> {
    text.parse().map_err(|_| invalid("the database must be a number from 0 to 255"))
}

pub(super) fn parse(text: &str) -> Result<RedisConfig, Error> {
    let text = text.trim();
    if !text.contains("://") {
        return Err(invalid(format_args!("it must start with {SCHEMES}")));
    }
    // An unescaped password ends the address early, and its start is taken for a port or a host.
    let url = Url::parse(text).map_err(|cause| match text.contains('@') {
        true => invalid(format_args!("{cause}; {ESCAPE}")),
        false => invalid(cause),
    })?;
    let scheme = url.scheme().replacen("valkey", "redis", 1);
    let parameters = url.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
    let parameters: Vec<_> =
        parameters.map(|pair| pair.split_once('=').unwrap_or((pair, ""))).collect();
    let unix = matches!(&*scheme, "redis+unix" | "unix");
    if url.fragment().is_some() || (!unix && url.path().contains('@')) {
        return Err(invalid(ESCAPE));
    }

    if unix && url.path().contains("&password=") {
        return Err(invalid("its parameters must start with `?`"));
    }

    let host = |port| match url.host_str() {
        Some(host) if !host.is_empty() => Ok(Address::tcp(host, url.port().unwrap_or(port))),
        _ => Err(invalid("it names no host")),
    };
    let mut servers = match &*scheme {
        "redis" | "rediss" => Servers::Standalone(host(REDIS_PORT)?),
        "redis-cluster" | "rediss-cluster" => Servers::Cluster(vec![host(REDIS_PORT)?]),
        "redis-sentinel" | "rediss-sentinel" => {
            Servers::Sentinel { service: String::new(), sentinels: vec![host(SENTINEL_PORT)?] }
        }
        _ if unix
            && url.path().len() > 1
            && url.host_str().is_none_or(|host| host == "localhost") =>
        {
            Servers::Standalone(Address::Unix(Path::new(&decode(url.path())?).into()))
        }
        _ if unix => return Err(invalid("write a socket as redis+unix:///path/to/socket")),
        _ => {
            let scheme = url.scheme();
            return Err(invalid(format_args!(
                "the scheme `{scheme}` is not supported; use {SCHEMES}"
            )));
        }
    };

    let mut config = RedisConfig::new(Ok(servers.clone()));
    config.use_tls = scheme.starts_with("rediss");
    config.login.username = Some(decode(url.username())?).filter(|name| !name.is_empty());
    config.login.password = url.password().map(decode).transpose()?.map(Password);
    config.db = Some(url.path().trim_matches('/'))
        .filter(|path| !unix && !path.is_empty())
        .map(db)
        .transpose()?;
    for (name, value) in parameters {
        // Not `query_pairs`, which would turn a `+` in a password into a space.
        let value = decode(value)?;
        match (name, &mut servers) {
            ("db", _) => config.db = Some(db(&value)?),
            ("username", _) => config.login.username = Some(value),
            ("password", _) => config.login.password = Some(Password(value)),
            ("node", Servers::Cluster(nodes)) => nodes.push(Address::parse(&value, REDIS_PORT)?),
            ("node", Servers::Sentinel { sentinels, .. }) => {
                sentinels.push(Address::parse(&value, SENTINEL_PORT)?)
            }
            ("sentinelServiceName", Servers::Sentinel { service, .. }) => *service = value,
            ("sentinelUsername", Servers::Sentinel { .. }) => {
                config.sentinel_login.username = Some(value)
            }
            ("sentinelPassword", Servers::Sentinel { .. }) => {
                config.sentinel_login.password = Some(Password(value))
            }
            // An unescaped `?` or `&` cuts a password in two, and this may be its second half.
            _ if url
                .query()
                .is_some_and(|query| query.contains('@') || query.contains("assword")) =>
            {
                return Err(invalid(
                    "a parameter is unknown; in a password, write `?` as %3F and `&` as %26",
                ));
            }
            _ => {
                return Err(invalid(format_args!(
                    "the parameter `{name}` is unknown for this scheme"
                )));
            }
        }
    }
    config.servers = Ok(servers);
    Ok(config)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn servers(url: &str) -> Servers {
        parse(url).unwrap().servers.unwrap()
    }

    #[test]
    fn credentials_are_decoded_and_a_plus_stays_a_plus() {
        let config = parse(" redis://us%40er:p%2Fw+d@[::1]:7000/3\n").unwrap();
        assert_eq!(config.login.username.as_deref(), Some("us@er"));
        assert_eq!(config.login.password.unwrap().0, "p/w+d");
        assert_eq!(config.db, Some(3));
        assert_eq!(config.servers.unwrap(), Servers::Standalone(Address::tcp("::1", 7000)));
        let config =
            parse("redis-sentinel://a?sentinelServiceName=m&sentinelPassword=a+b").unwrap();
        assert_eq!(config.sentinel_login.password.unwrap().0, "a+b");
    }

    #[test]
    fn each_scheme_has_its_servers_and_default_port() {
        assert_eq!(servers("redis://h"), Servers::Standalone(Address::tcp("h", 6379)));
        assert_eq!(servers("valkey-cluster://h"), servers("redis-cluster://h"));
        assert_eq!(
            ["valkey://h", "valkeys://h"].map(|url| parse(url).unwrap().use_tls),
            [false, true]
        );
        let socket = Address::Unix(Path::new("/run/r.sock").into());
        assert_eq!(servers("redis+unix:///run/r.sock?db=2"), Servers::Standalone(socket));
        let nodes = vec![Address::tcp("a", 1), Address::tcp("::1", 2), Address::tcp("c", 6379)];
        assert_eq!(servers("redis-cluster://a:1?node=[::1]:2&node=c"), Servers::Cluster(nodes));
        let sentinels = vec![Address::tcp("a", 26379)];
        assert_eq!(
            servers("redis-sentinel://a?sentinelServiceName=m"),
            Servers::Sentinel { service: "m".into(), sentinels }
        );
    }

    #[test]
    fn errors_name_the_cause_and_never_the_password() {
        for (url, cause) in [
            ("localhost:6379", "must start with"),
            ("", "must start with"),
            ("http://:hunter2@h", "scheme `http`"),
            ("redis://:hunter2@h:99999", "port"),
            ("redis://:hunter2@h/256", "0 to 255"),
            ("redis://:hunter2@h?timeout=5", "`timeout`"),
            ("redis://:hunter2@h?node=x", "`node`"),
            ("redis://u:12?hunter2@h", "%3F"),
            ("redis://u:12/hunter2@h", "%2F"),
            ("redis://u:12#hunter2@h", "%23"),
            ("redis://:ab/hunter2@h:6379", "%2F"),
            ("valkey://u:ab?hunter2@h", "percent-encode"),
            ("redis://h?password=a&hunter2", "%26"),
            ("redis://", "no host"),
            ("redis+unix://", "socket"),
        ] {
            let message = parse(url).unwrap_err().to_string();
            assert!(message.contains(cause) && !message.contains("hunter2"), "{url}: {message}");
        }
    }
}
