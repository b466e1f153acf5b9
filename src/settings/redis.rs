//! The Redis fields. They may come before `url`, so they are kept as steps to apply to it.

use std::sync::Arc;

use super::fields::{Field, Form};
use super::value;
use crate::Error;
use crate::redis::RedisConfig;

type Step = Arc<dyn Fn(RedisConfig) -> RedisConfig + Send + Sync>;

#[derive(Clone, Default)]
pub(super) struct RedisSettings {
    steps: Vec<(&'static str, Step)>,
    #[cfg(feature = "tls")]
    tls: tls::Files,
}

#[cfg(feature = "tls")]
fn put<T>(place: &mut T, value: T) -> value::Parsed<()> {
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
                settings.backend.redis().steps.push((stringify!($name), Arc::new(step)));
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
            set: |settings, text| {
                put(&mut settings.backend.redis().tls.$field, Some(text.to_owned()))
            },
            #[cfg(not(feature = "tls"))]
            set: |_, _| Err(value::Expected::Feature("tls")),
        }
    };
}

pub(super) const FIELDS: &[Field] = &[
    step!(username: Text text),
    step!(password: Text text),
    step!(sentinel_username: Text text),
    step!(sentinel_password: Text text),
    step!(db: Scalar count),
    step!(replicas: List text => replica),
    step!(connect_timeout: Duration duration),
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
        set: |it, text| put(&mut it.backend.redis().tls.accepts_any, value::boolean(text)?),
        #[cfg(not(feature = "tls"))]
        set: |_, text| {
            (!value::boolean(text)?).then_some(()).ok_or(value::Expected::Feature("tls"))
        },
    },
];

impl RedisSettings {
    pub(super) fn any_field(&self) -> Option<&'static str> {
        self.steps.first().map(|(name, _)| *name)
    }

    /// TLS settings are no error without a `url`, but must not seem to protect another backend.
    #[cfg(any(feature = "memcached", feature = "file"))]
    pub(super) fn asks_for_tls(&self) -> bool {
        #[cfg(feature = "tls")]
        return self.tls != tls::Files::default();
        #[cfg(not(feature = "tls"))]
        false
    }

    pub(super) fn apply(self, url: RedisConfig) -> Result<RedisConfig, Error> {
        let redis = self.steps.iter().fold(url, |redis, (_, step)| step(redis));
        #[cfg(feature = "tls")]
        let redis = self.tls.apply(redis)?;
        Ok(redis)
    }
}

/// Its steps hold passwords.
impl std::fmt::Debug for RedisSettings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.steps.iter().map(|(name, _)| name)).finish()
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
