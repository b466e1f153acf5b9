//! The rule for a backend that sends notices.

use std::sync::Arc;

use parking_lot::Mutex;

use super::*;
use crate::backend::{Commit, Listener, Subscriber};

impl Suite<'_> {
    pub(super) async fn changes_are_announced(&self) -> Checked {
        let heard = Arc::new(Heard::default());
        self.backend.subscribe(&self.prefix, Listener(Arc::<Heard>::downgrade(&heard)));
        let has_heard = |key: &Key, origin| heard.0.lock().contains(&(key.to_string(), origin));
        let (key, origin) = (self.key(), Token::random());
        eventually("a removal is announced", async || {
            self.backend
                .apply(&[Change::Remove(key.clone())], origin)
                .await
                .map(|()| has_heard(&key, origin))
        })
        .await?;

        let released = self.win(claim(&key)).await?.holder;
        assert!(self.is_held(&claim(&key)).await?);
        self.backend.release(&released, Release::Abandoned).await?;
        eventually("a contended release is announced", async || {
            Ok(has_heard(&key, released.origin))
        })
        .await?;

        let awaited = Commit { may_be_quiet: true, ..self.win(claim(&key)).await? };
        assert!(self.is_held(&claim(&key)).await?);
        self.backend.commit(&awaited).await?;
        eventually("a commit that is waited for is announced", async || {
            Ok(has_heard(&key, awaited.holder.origin))
        })
        .await?;

        let commit = self.win(claim(&key)).await?;
        self.backend.commit(&commit).await?;
        eventually("a commit is announced", async || Ok(has_heard(&key, commit.holder.origin)))
            .await
    }
}

#[derive(Default)]
struct Heard(Mutex<Vec<(String, Token)>>);

impl Subscriber for Heard {
    fn changed(&self, key: &str, origin: Token) {
        self.0.lock().push((key.to_owned(), origin));
    }

    fn missed(&self) {}

    fn is_closed(&self) -> bool {
        false
    }
}
