//! The Redis fields. They may come before `url`, so they are kept as steps to apply to it.

use std::sync::Arc;

use super::fields::{Field, Form};
use super::value::{self, Parsed};
use crate::redis::{RedisBackend, RedisConfig};
use crate::{Config, Error, ErrorKind};

type Step = Arc<dyn Fn(RedisConfig) -> RedisConfig + Send + Sync>;

#[derive(Clone, Default)]
pub(super) struct RedisSettings {
    pub(super) url: Option<RedisConfig>,
    fallback_url: Option<RedisConfig>,
    lazy: bool,
    steps: Vec<(&'static str, Step)>,
    #[cfg(feature = "tls")]
    tls: tls::Files,
}

fn put<T>(place: &mut T, value: T) -> Parsed<()> {
    *place = value;
    Ok(())
}

/// A field that is passed to a method of `RedisConfig`.
macro_rules! step {
    ($name:ident: $form:ident $parse:ident) => {
        step!($name: $form $parse => $name)
    };
    ($name:ident: $form:ident $parse:ident => $method:ident) => {
        Field {
            name: stringify!($name),
            form: Form::$form,
            set: |settings, text| {
                let value = value::$parse(text)?;
                let step = move |redis: RedisConfig| redis.$method(Clone::clone(&value));
                settings.redis.steps.push((stringify!($name), Arc::new(step)));
                Ok(())
            },
        }
    };
}

macro_rules! tls {
    ($name:literal => $field:ident) => {
        Field {
            name: $name,
            form: Form::Text,
            #[cfg(feature = "tls")]
            set: |settings, text| put(&mut settings.redis.tls.$field, Some(text.to_owned())),
            #[cfg(not(feature = "tls"))]
            set: |_, _| Err(value::Expected::Feature("tls")),
        }
    };
}

pub(super) const FIELDS: &[Field] = &[
    Field {
        name: "url",
        form: Form::Text,
        set: |it, url| put(&mut it.redis.url, Some(url.into())),
    },
    Field {
        name: "fallback_url",
        form: Form::Text,
        set: |it, url| put(&mut it.redis.fallback_url, Some(url.into())),
    },
    Field {
        name: "lazy",
        form: Form::Scalar,
        set: |it, text| put(&mut it.redis.lazy, value::boolean(text)?),
    },
    step!(username: Text text),
    step!(password: Text text),
    step!(sentinel_username: Text text),
    step!(sentinel_password: Text text),
    step!(db: Scalar count),
    step!(replicas: List text => replica),
    step!(pool_size: Scalar count),
    step!(connect_timeout: Duration duration),
    step!(timeout: Duration duration),
    step!(min_backoff: Duration duration),
    step!(max_backoff: Duration duration),
    tls!("tls_ca_file" => ca),
    tls!("tls_cert_file" => cert),
    tls!("tls_key_file" => key),
    tls!("tls_server_name" => server_name),
    Field {
        name: "tls_danger_accept_invalid_certs",
        form: Form::Scalar,
        #[cfg(feature = "tls")]
        set: |it, text| put(&mut it.redis.tls.accepts_any, value::boolean(text)?),
        #[cfg(not(feature = "tls"))]
        set: |_, _| Err(value::Expected::Feature("tls")),
    },
];

fn in_field(name: &str) -> impl Fn(Error) -> Error {
    move |error| Error::new(error.kind(), format_args!("`{name}`: {error}"))
}

impl RedisSettings {
    pub(super) async fn apply(self, mut config: Config) -> Result<Config, Error> {
        let Some(url) = self.url else {
            let mut set = self
                .steps
                .iter()
                .map(|(name, _)| *name)
                .chain(self.fallback_url.map(|_| "fallback_url"));
            // Caching in each process alone would hide the mistake.
            return match set.next() {
                Some(name) => Err(Error::new(
                    ErrorKind::Config,
                    format_args!("`{name}` is set, but `url` is not"),
                )),
                None => Ok(config),
            };
        };
        if let Some(fallback) = self.fallback_url {
            config = config
                .fallback(RedisBackend::connect_lazy(fallback).map_err(in_field("fallback_url"))?);
        }
        let redis = self.steps.iter().fold(url, |redis, (_, step)| step(redis));
        #[cfg(feature = "tls")]
        let redis = self.tls.apply(redis)?;
        let backend = if self.lazy {
            RedisBackend::connect_lazy(redis)
        } else {
            RedisBackend::connect(redis).await
        };
        Ok(config.backend(backend.map_err(in_field("url"))?))
    }
}

#[cfg(feature = "tls")]
mod tls {
    use crate::redis::{RedisConfig, TlsConfig};
    use crate::{Error, ErrorKind};

    #[derive(Clone, Default, PartialEq)]
    pub(super) struct Files {
        pub(super) ca: Option<String>,
        pub(super) cert: Option<String>,
        pub(super) key: Option<String>,
        pub(super) server_name: Option<String>,
        pub(super) accepts_any: bool,
    }

    /// The path is left out of the error, in case the key itself was put there.
    fn read(field: &str, path: &str) -> Result<Vec<u8>, Error> {
        std::fs::read(path).map_err(|cause| {
            Error::new(ErrorKind::Config, format_args!("`{field}` cannot be read: {cause}"))
        })
    }

    impl Files {
        pub(super) fn apply(self, redis: RedisConfig) -> Result<RedisConfig, Error> {
            if self == Self::default() {
                return Ok(redis);
            }
            let tls = TlsConfig::new().danger_accept_invalid_certs(self.accepts_any);
            let mut tls = self.server_name.into_iter().fold(tls, TlsConfig::server_name);
            if let Some(ca) = self.ca {
                tls = tls.ca_pem(read("tls_ca_file", &ca)?);
            }
            Ok(redis.tls(match (self.cert, self.key) {
                (Some(cert), Some(key)) => {
                    tls.client_pem(read("tls_cert_file", &cert)?, read("tls_key_file", &key)?)
                }
                (None, None) => tls,
                _ => {
                    return Err(Error::new(
                        ErrorKind::Config,
                        "`tls_cert_file` and `tls_key_file` go together",
                    ));
                }
            }))
        }
    }
}
