//! The fields that choose a backend, and those that more than one kind has.

use std::sync::Arc;
use std::time::Duration;

use dogpile_core::__private::operator::Operable;

use super::fields::{Field, Form};
use super::value::{self, Expected, Parsed};
use crate::{Config, Error, ErrorKind};

/// A URL of a kind that this build has a backend for.
#[derive(Clone, Debug)]
enum Url {
    #[cfg(feature = "redis")]
    Redis(Box<crate::redis::RedisConfig>),
    #[cfg(feature = "memcached")]
    Memcached(crate::memcached::MemcachedConfig),
    #[cfg(feature = "file")]
    File(std::path::PathBuf),
}

impl Url {
    /// Any other scheme goes to Redis's parser, which reports it if it is wrong.
    fn parse(url: &str) -> Parsed<Self> {
        match &*url.trim().split(':').next().unwrap_or_default().to_ascii_lowercase() {
            #[cfg(feature = "memcached")]
            "memcache" | "memcached" => Ok(Self::Memcached(url.into())),
            #[cfg(not(feature = "memcached"))]
            "memcache" | "memcached" => Err(Expected::Feature("memcached")),
            #[cfg(feature = "file")]
            "file" => folder(url.trim()).map(Self::File).ok_or(Expected::FileUrl),
            #[cfg(feature = "file")]
            path if path.starts_with('/') => Err(Expected::FileUrl),
            #[cfg(not(feature = "file"))]
            "file" => Err(Expected::Feature("file")),
            #[cfg(feature = "redis")]
            _ => Ok(Self::Redis(Box::new(url.into()))),
            #[cfg(not(feature = "redis"))]
            _ => Err(Expected::Feature("redis")),
        }
    }

    fn folder(&self) -> Option<&std::path::Path> {
        #[cfg(feature = "file")]
        #[allow(irrefutable_let_patterns)]
        if let Self::File(folder) = self {
            return Some(folder);
        }
        None
    }
}

/// `file:cache` would be read as `/cache`, and `file://` as `/`.
#[cfg(feature = "file")]
fn folder(text: &str) -> Option<std::path::PathBuf> {
    let is_plain = text.get(4..8) == Some(":///") && !text.contains(['?', '#', '\\']);
    url::Url::parse(text)
        .ok()?
        .to_file_path()
        .ok()
        .filter(|path| is_plain && path.parent().is_some())
}

#[derive(Clone, Debug, Default)]
pub(super) struct BackendSettings {
    url: Option<Url>,
    fallback_url: Option<Url>,
    file_max_bytes: Option<usize>,
    tuning: Tuning,
}

/// What applies to `url` alone.
#[derive(Clone, Debug, Default)]
pub(super) struct Tuning {
    lazy: bool,
    timeout: Option<Duration>,
    pool_size: Option<usize>,
    #[cfg(feature = "redis")]
    redis: super::redis::RedisSettings,
}

#[cfg(feature = "redis")]
impl BackendSettings {
    pub(super) fn redis(&mut self) -> &mut super::redis::RedisSettings {
        &mut self.tuning.redis
    }
}

macro_rules! field {
    ($name:literal: $form:ident $parse:path => $($place:ident).+) => {
        Field {
            name: $name,
            form: Form::$form,
            set: |settings, text| {
                settings.backend.$($place).+ = $parse(text)?.into();
                Ok(())
            },
        }
    };
}

pub(super) const FIELDS: &[Field] = &[
    field!("url": Text Url::parse => url),
    field!("fallback_url": Text Url::parse => fallback_url),
    field!("lazy": Scalar value::boolean => tuning.lazy),
    field!("timeout": Duration value::duration => tuning.timeout),
    field!("pool_size": Scalar value::count::<usize> => tuning.pool_size),
    field!("file_max_bytes": Scalar value::size => file_max_bytes),
];

#[cfg(any(feature = "redis", feature = "memcached", feature = "file"))]
fn in_field(name: &str) -> impl Fn(Error) -> Error {
    move |error| Error::new(error.kind(), format_args!("`{name}`: {error}"))
}

/// Leaving the field without effect would hide the mistake.
fn refuse(field: Option<&str>, why: &str) -> Result<(), Error> {
    field.map_or(Ok(()), |name| {
        Err(Error::new(ErrorKind::Config, format_args!("`{name}` is set, but {why}")))
    })
}

impl Tuning {
    /// A field that is set, and that only Redis has.
    fn for_redis(&self) -> Option<&'static str> {
        #[cfg(feature = "redis")]
        return self.redis.any_field();
        #[cfg(not(feature = "redis"))]
        None
    }

    /// The same, or one that only servers have.
    fn for_servers(&self) -> Option<&'static str> {
        self.for_redis().or(self.pool_size.map(|_| "pool_size"))
    }

    #[cfg_attr(not(feature = "file"), allow(unused_variables))]
    async fn open(
        self,
        (field, url): (&str, Url),
        file_max_bytes: Option<usize>,
    ) -> Result<Arc<dyn Operable>, Error> {
        #[cfg(any(feature = "redis", feature = "memcached"))]
        macro_rules! connect {
            ($backend:ty, $config:expr) => {{
                let config = self.timeout.into_iter().fold($config, |it, time| it.timeout(time));
                let config = self.pool_size.into_iter().fold(config, |it, size| it.pool_size(size));
                let backend = if self.lazy {
                    <$backend>::connect_lazy(config)
                } else {
                    <$backend>::connect(config).await
                };
                Ok(Arc::new(backend.map_err(in_field(field))?))
            }};
        }
        #[cfg(all(feature = "redis", any(feature = "memcached", feature = "file")))]
        if !matches!(url, Url::Redis(_)) {
            refuse(
                self.for_redis().or(self.redis.asks_for_tls().then_some("tls_…")),
                "only Redis has it",
            )?;
        }
        match url {
            #[cfg(feature = "redis")]
            Url::Redis(config) => connect!(crate::redis::RedisBackend, self.redis.apply(*config)?),
            #[cfg(feature = "memcached")]
            Url::Memcached(config) => {
                connect!(crate::memcached::MemcachedBackend, config)
            }
            #[cfg(feature = "file")]
            Url::File(folder) => {
                use crate::file::{FileBackend, FileConfig};
                refuse(self.for_servers(), "a folder has no use for it")?;
                let config =
                    self.timeout.into_iter().fold(FileConfig::folder(folder), FileConfig::timeout);
                let config =
                    file_max_bytes.into_iter().fold(config, |it, bytes| it.max_bytes(bytes as u64));
                Ok(Arc::new(FileBackend::open(config).await.map_err(in_field(field))?))
            }
        }
    }
}

impl BackendSettings {
    #[cfg(feature = "file")]
    pub(super) fn folder(&self) -> Option<&std::path::Path> {
        self.url.as_ref()?.folder()
    }

    /// Puts the fallback into `config`, and returns the backend beside it.
    pub(super) async fn open(
        self,
        mut config: Config,
    ) -> Result<(Config, Option<Arc<dyn Operable>>), Error> {
        let Self { url, fallback_url, file_max_bytes, tuning } = self;
        let has_folder = url.iter().chain(&fallback_url).any(|url| url.folder().is_some());
        refuse(
            file_max_bytes.filter(|_| !has_folder).map(|_| "file_max_bytes"),
            "no URL is a file:// one",
        )?;
        let Some(url) = url else {
            let set = tuning.for_servers().or(tuning.timeout.map(|_| "timeout"));
            return refuse(set.or(fallback_url.map(|_| "fallback_url")), "`url` is not")
                .map(|()| (config, None));
        };
        if let Some(fallback) = fallback_url {
            let fallback = Tuning { lazy: true, ..Tuning::default() }
                .open(("fallback_url", fallback), file_max_bytes);
            config = config.fallback(fallback.await?);
        }
        Ok((config, Some(tuning.open(("url", url), file_max_bytes).await?)))
    }
}
