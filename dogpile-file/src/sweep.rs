//! Frees what has expired, and keeps the folder within its bound.
//!
//! Writes do it, since a short program ends before any timer. A round looks at a few parts only, so
//! that no write is held up for long. A file or a part that gives an error is passed over.

use std::time::{Duration, Instant, SystemTime};
use std::{fs, io};

use dogpile_core::__private::{is_being_loaded, is_stamp};

use crate::folder::{Folder, UNFINISHED, now};
use crate::item::{FileName, Opened, Version};
use crate::ledger::{Ledger, PARTS, disk_size};
use crate::system::Lock;

/// Between rounds, while the folder is within its bound.
const INTERVAL: Duration = Duration::from_secs(10);
/// A round takes parts until it has seen this many files.
const SAMPLE: usize = 512;
/// After this long a sweep begins no more rounds, and leaves the rest to the next write.
const LONGEST_SWEEP: Duration = Duration::from_millis(500);
/// For a lock, whose holder may have been stopped.
const LOCK_TIMEOUT: Duration = Duration::from_millis(50);
/// A stamp is touched at about the time when its entry is written, and must count as later.
const STAMP_LEAD: Duration = Duration::from_millis(50);

struct Candidate {
    file_name: FileName,
    version: Version,
    disk_size: u64,
    /// Whether its key is being loaded, and when it was written. The lowest goes first.
    rank: (bool, SystemTime),
}

fn is_over(folder: &Folder, ledger: &Ledger) -> bool {
    ledger.total() > folder.max_bytes
}

pub(crate) fn is_due(folder: &Folder, ledger: &Ledger) -> bool {
    is_over(folder, ledger) || ledger.swept_at().abs_diff(now()) > INTERVAL
}

pub(crate) fn run(folder: &Folder) -> io::Result<()> {
    // It only saves work. Without it, two sweeps would both make room for one write.
    let _lock = Lock::take(&folder.root.join("sweep"), LOCK_TIMEOUT);
    let (began, mut parts) = (Instant::now(), 0);
    while parts < PARTS && began.elapsed() < LONGEST_SWEEP && is_due(folder, &folder.ledger()?) {
        parts += round(folder)?;
    }
    Ok(())
}

/// Returns how many parts it has looked at.
fn round(folder: &Folder) -> io::Result<usize> {
    let (mut part, mut parts, mut seen, mut live) =
        (folder.ledger()?.next_part(), 0, 0, Vec::new());
    while parts < PARTS && seen < SAMPLE {
        seen += clean(folder, part, &mut live).unwrap_or(0);
        (part, parts) = (part.wrapping_add(1), parts + 1);
    }
    let mut ledger = folder.ledger()?;
    let noted = ledger.note_sweep(part, now());
    if is_over(folder, &ledger) {
        evict(folder, live, ledger.total() - folder.max_bytes);
    }
    noted.map(|()| parts)
}

/// Deletes a part's expired and torn files, and sets its figure right. Returns how many it had.
fn clean(folder: &Folder, part: u8, live: &mut Vec<Candidate>) -> io::Result<usize> {
    if !folder.part(part).exists() {
        return folder.ledger()?.set_part(part, 0).map(|()| 0);
    }
    let _lock = folder.lock(part, LOCK_TIMEOUT)?;
    let _ = fs::remove_file(folder.part(part).join(UNFINISHED));
    let (file_names, first) = (folder.list(part)?, live.len());
    let files = file_names.len();
    live.extend(
        file_names.into_iter().filter_map(|file_name| delete_if_expired(folder, file_name).ok()?),
    );
    folder
        .ledger()?
        .set_part(part, live[first..].iter().map(|it| it.disk_size).sum())
        .map(|()| files)
}

/// Returns it if it is ours and stays.
fn delete_if_expired(folder: &Folder, file_name: FileName) -> io::Result<Option<Candidate>> {
    let path = folder.path(&file_name);
    let Some(mut opened) = Opened::at(&path)?.filter(Opened::is_ours) else { return Ok(None) };
    let found = opened.file.metadata()?;
    let Some(header) = opened.header().filter(|it| it.expires > now()) else {
        return if found.is_file() { fs::remove_file(path).map(|()| None) } else { Ok(None) };
    };
    let lead = if opened.key()?.is_some_and(is_stamp) { STAMP_LEAD } else { Duration::ZERO };
    let modified = found.modified()?;
    let rank = (
        is_being_loaded(opened.cell_start(), now()),
        modified.checked_add(lead).unwrap_or(modified),
    );
    Ok(Some(Candidate {
        file_name,
        version: header.version,
        disk_size: disk_size(found.len()),
        rank,
    }))
}

/// Frees the excess and a tenth of these, so that the next round is not due at once. It takes
/// about half of them at most, since other parts have older files than the rest.
fn evict(folder: &Folder, mut live: Vec<Candidate>, excess: u64) {
    live.sort_by_key(|it| it.rank);
    let all: u64 = live.iter().map(|it| it.disk_size).sum();
    let mut to_free = excess.saturating_add(all / 10).min(all / 2);
    for Candidate { file_name, version, disk_size, .. } in live {
        let Ok(_lock) = folder.lock(file_name.part, Duration::ZERO) else { continue };
        if folder.version(&file_name).is_ok_and(|it| it == Some(version))
            && folder.delete(&file_name).is_ok()
        {
            to_free = to_free.saturating_sub(disk_size);
        }
        if to_free == 0 {
            break;
        }
    }
}
