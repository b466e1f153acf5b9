//! What is asked of a server, and how its replies are read.

use std::time::Duration;

use async_memcached::{AsciiProtocol, Error as ClientError, MetaProtocol, Status};
use dogpile_core::backend::Bytes;

use crate::server::{Connection, Server};

/// memcached takes a longer expiry for a date.
const LONGEST_EXPIRY: u64 = 30 * 24 * 60 * 60;

pub(crate) trait Request: Sync {
    type Reply;

    /// Whether it may be sent again if an old connection turns out to be broken.
    const MAY_REPEAT: bool = true;

    fn send(
        &self,
        server: &Server,
        over: &mut Connection,
    ) -> impl Future<Output = Result<Self::Reply, ClientError>> + Send;
}

/// CAS ids start again when a server restarts. So one counts only on a connection that was open
/// before it was asked for: if that still works, it leads to the process that gave the id.
#[derive(Clone, Copy)]
pub(crate) struct Version {
    /// Zero if the server has none.
    pub(crate) cas: u64,
    /// How many connections had been made.
    opened: u64,
}

/// `None` for one of these replies.
fn unless<T>(statuses: &[Status], reply: Result<T, ClientError>) -> Result<Option<T>, ClientError> {
    match reply {
        Err(ClientError::Protocol(status)) if statuses.contains(&status) => Ok(None),
        reply => reply.map(Some),
    }
}

pub(crate) struct Get<'a>(pub(crate) &'a str);

impl Request for Get<'_> {
    type Reply = Option<(Bytes, Version)>;

    async fn send(
        &self,
        server: &Server,
        over: &mut Connection,
    ) -> Result<Self::Reply, ClientError> {
        let opened = server.opened();
        let item = over.client.meta_get(self.0, false, None, Some(&["v", "c"])).await?;
        Ok(item.map(|it| {
            (it.data.unwrap_or_default().into(), Version { cas: it.cas.unwrap_or(0), opened })
        }))
    }
}

/// Each name at most once.
pub(crate) struct GetMany<'a>(pub(crate) &'a [&'a str]);

impl Request for GetMany<'_> {
    type Reply = Vec<Option<Bytes>>;

    async fn send(&self, _: &Server, over: &mut Connection) -> Result<Self::Reply, ClientError> {
        let items = unless(&[Status::NotFound], over.client.get_multi(self.0).await)?;
        let mut items = items.unwrap_or_default();
        // A server answers in the order asked. Another order would only be slower.
        items.reverse();
        let mut take = |name: &&str| {
            let at = items.iter().rposition(|item| item.key == name.as_bytes())?;
            Some(items.swap_remove(at).data.unwrap_or_default().into())
        };
        Ok(self.0.iter().map(&mut take).collect())
    }
}

pub(crate) struct Swap<'a> {
    pub(crate) name: &'a str,
    pub(crate) expected: Option<Version>,
    pub(crate) new: Option<(Bytes, Duration)>,
}

/// In seconds. An item can go up to two early, and zero is never: a cell knows its own expiry.
fn expiry(keep: Duration) -> u64 {
    let seconds = keep.as_secs().saturating_add(u64::from(keep.subsec_nanos() > 0) + 2);
    if seconds > LONGEST_EXPIRY { 0 } else { seconds }
}

impl Request for Swap<'_> {
    type Reply = bool;
    const MAY_REPEAT: bool = false;

    async fn send(&self, _: &Server, over: &mut Connection) -> Result<bool, ClientError> {
        let condition = match self.expected {
            Some(version) if over.number > version.opened => return Ok(false),
            Some(version) => format!("C{}", version.cas),
            None => "ME".into(),
        };
        let reply = match &self.new {
            Some((item, keep)) => {
                let flags = [&*condition, &format!("T{}", expiry(*keep))];
                over.client.meta_set(self.name, &item[..], false, None, Some(&flags)).await
            }
            None if self.expected.is_some() => {
                over.client.meta_delete(self.name, false, None, Some(&[&condition])).await
            }
            None => {
                return Ok(over
                    .client
                    .meta_get(self.name, false, None, Some(&["c"]))
                    .await?
                    .is_none());
            }
        };
        Ok(unless(&[Status::Exists, Status::NotFound, Status::NotStored], reply)?.is_some())
    }
}

pub(crate) struct Remove<'a>(pub(crate) &'a str);

impl Request for Remove<'_> {
    type Reply = ();

    async fn send(&self, _: &Server, over: &mut Connection) -> Result<(), ClientError> {
        unless(&[Status::NotFound], over.client.meta_delete(self.0, false, None, None).await)
            .map(drop)
    }
}
