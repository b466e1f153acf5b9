//! Lets the reads that are queued together read each stamp once.
//!
//! A read takes only what was read after it asked, so no caller gets an answer from before then.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use dogpile_core::__private::is_stamp;
use dogpile_core::backend::{Bytes, Key};
use parking_lot::Mutex;

use crate::folder::Folder;

const MAX_STAMPS: usize = 256;

#[derive(Default)]
pub(crate) struct StampReads {
    asked: AtomicU64,
    /// Each with how many had asked before it was read.
    stamps: Mutex<HashMap<Key, (Option<Bytes>, u64)>>,
}

impl StampReads {
    /// Returns the number to [`read`](Self::read) with.
    pub(crate) fn ask(&self) -> u64 {
        self.asked.fetch_add(1, SeqCst) + 1
    }

    pub(crate) fn read(
        &self,
        folder: &Folder,
        key: &Key,
        number: u64,
    ) -> io::Result<Option<Bytes>> {
        let asked = self.asked.load(SeqCst);
        let may_share = asked > number && is_stamp(key.as_str());
        if may_share
            && let Some((cell, _)) = self.stamps.lock().get(key).filter(|it| number <= it.1)
        {
            return Ok(cell.clone());
        }
        let cell = folder.get(key)?.map(|(cell, _)| cell);
        if may_share {
            let mut stamps = self.stamps.lock();
            if stamps.len() >= MAX_STAMPS {
                stamps.clear();
            }
            stamps.insert(key.clone(), (cell.clone(), asked));
        }
        Ok(cell)
    }
}
