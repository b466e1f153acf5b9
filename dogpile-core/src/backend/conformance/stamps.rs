//! The rules for stamps.

use super::{Checked, LONG, SHORT, Suite, claim, entry, eventually};
use crate::backend::{Acquired, Change, Commit, Source};
use crate::error::Error;

impl Suite<'_> {
    pub(super) async fn stamps_last_until_removed(&self) -> Checked {
        let groups = [self.key(), self.key()];
        let first = self.backend.stamps(&groups, LONG).await?;
        assert_ne!(first[0], first[1], "stamps are random");
        assert_eq!(self.backend.stamps(&groups, SHORT / 5).await?, first, "a stamp stays");
        let brief = self.key();
        self.backend.stamps(std::slice::from_ref(&brief), SHORT).await?;
        let (key, all) = (self.key(), [groups[1].clone(), brief, groups[0].clone()]);
        let read =
            async || Ok::<_, Error>(self.backend.read(&key, &all, Source::Primary).await?.stamps);
        eventually("a stamp expires", async || Ok(read().await?[1].is_none())).await?;
        assert_eq!(
            read().await?,
            [Some(first[1]), None, Some(first[0])],
            "a stamp's life is never shortened"
        );
        self.apply(Change::Remove(groups[0].clone())).await?;
        let second = self.backend.stamps(&groups, LONG).await?;
        assert!(second[0] != first[0] && second[1] == first[1], "only a removed stamp changes");
        for group in &all[..2] {
            self.apply(Change::Expire(group.clone())).await?;
        }
        let after = read().await?;
        assert!(
            after[0].is_none() || after[0] == first[1].expired(),
            "an expiry counts, or removes"
        );
        assert_eq!(after[1], None, "an expiry makes no stamp");
        Ok(())
    }

    pub(super) async fn stamps_come_with_a_claim_and_a_commit(&self) -> Checked {
        let (claim, groups) = (claim(&self.key()), [self.key(), self.key()]);
        let (answer, first) = self.backend.acquire_with_stamps(&claim, &groups, LONG).await?;
        assert_eq!(first, self.backend.stamps(&groups, LONG).await?, "a claim makes its stamps");
        let Acquired::Won { fence } = answer else {
            panic!("this claim must win, but got {answer:?}")
        };
        self.apply(Change::Remove(groups[1].clone())).await?;
        let commit =
            Commit { holder: claim.holder, fence, record: Some(entry()), may_be_quiet: false };
        let (stored, second) = self.backend.commit_with_stamps(&commit, &groups, LONG).await?;
        assert!(stored && self.get(&commit.holder.key).await?.is_some(), "the winner commits");
        assert!(second[0] == first[0] && second[1] != first[1], "a commit sees a removed stamp");
        Ok(())
    }
}
