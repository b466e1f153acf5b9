//! Who logs in: with a fixed password, or with one that a provider renews.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use dogpile_core::{BoxError, Error, ErrorKind};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

/// A password that runs out, such as an IAM or Entra token. See
/// [`RedisConfig::credentials`](crate::RedisConfig::credentials). `Debug` does not show it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Credentials {
    username: Option<String>,
    password: Password,
    valid_for: Duration,
}

impl Credentials {
    /// This password, for the user that the settings name.
    pub fn new(password: impl Into<String>) -> Self {
        Self {
            username: None,
            password: Password(password.into()),
            valid_for: Duration::from_secs(600),
        }
    }

    /// For this user instead.
    pub fn username(mut self, username: impl Into<String>) -> Self {
        self.username = Some(username.into());
        self
    }

    /// How long it has left. A connection logs in again after half of that. Default: 10 minutes.
    pub fn valid_for(mut self, time: Duration) -> Self {
        self.valid_for = time;
        self
    }
}

#[derive(Clone)]
pub(crate) struct Password(pub(crate) String);

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

type Provide = dyn Fn() -> BoxFuture<'static, Result<Credentials, BoxError>> + Send + Sync;

/// `AssertUnwindSafe`, so that `RedisConfig` stays unwind safe.
#[derive(Clone)]
pub(super) struct Provider(Arc<AssertUnwindSafe<Box<Provide>>>);

impl Provider {
    pub(super) fn new<F, E>(provide: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        let provide = move || provide().map(|result| result.map_err(Into::into)).boxed();
        Self(Arc::new(AssertUnwindSafe(Box::new(provide))))
    }
}

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<provider>")
    }
}

/// As the settings have it.
#[derive(Clone, Debug, Default)]
pub(super) struct Login {
    pub(super) username: Option<String>,
    pub(super) password: Option<Password>,
    pub(super) provider: Option<Provider>,
}

/// What to log in with now.
pub(crate) struct Auth {
    pub(crate) username: Option<String>,
    pub(crate) password: Option<Password>,
    pub(crate) renew_after: Option<Duration>,
}

impl Login {
    pub(super) async fn auth(&self) -> Result<Auth, Error> {
        let Self { username, password, provider } = self.clone();
        let Some(Provider(provide)) = provider else {
            return Ok(Auth { username, password, renew_after: None });
        };
        let provided = AssertUnwindSafe(async { (provide.0)().await }).catch_unwind().await;
        let provided =
            provided.unwrap_or_else(|_| Err("it panicked".into())).map_err(provider_failed)?;
        Ok(Auth {
            username: provided.username.or(username),
            password: Some(provided.password),
            renew_after: Some(provided.valid_for / 2),
        })
    }
}

pub(super) fn provider_failed(cause: impl fmt::Display) -> Error {
    Error::new(ErrorKind::Auth, format_args!("the provider of Redis's credentials failed: {cause}"))
}
