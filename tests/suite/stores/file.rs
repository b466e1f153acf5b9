use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use dogpile::file::{FileBackend, FileConfig};
use dogpile::{BreakerState, ErrorKind};
use tempfile::tempdir;

use super::*;

/// With the folders.
fn all_under(folder: &Path) -> Vec<PathBuf> {
    let own = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    own.flat_map(|it| if it.is_dir() { all_under(&it) } else { Vec::new() }.into_iter().chain([it]))
        .collect()
}

/// Version 1. Every later release must look there.
fn file_of(folder: impl AsRef<Path>, key: &str) -> PathBuf {
    let hash = blake3::hash(format!("dogpile:{{test/{key}}}").as_bytes()).to_hex();
    folder.as_ref().join("dogpile-1").join(&hash[..2]).join(&hash[..32])
}

fn room_taken(folder: &Path) -> u64 {
    let files = all_under(folder).into_iter().filter(|it| it.file_name().unwrap().len() == 32);
    files.filter_map(|it| it.metadata().ok()).map(|it| it.len().next_multiple_of(4096)).sum()
}

#[cfg(feature = "conformance")]
#[tokio::test]
async fn it_conforms() {
    let folder = tempdir().unwrap();
    dogpile::backend::conformance::run(in_folder(&folder)).await;
}

#[tokio::test]
async fn whatever_the_keys_its_files_are_in_its_own_folder_and_private() {
    let outer = tempdir().unwrap();
    let folder = outer.path().join("made/for/it");
    for key in ["../../../../x", "/etc/x", "..", "", "a\0b", "lock"] {
        for value in [1, 2] {
            assert_eq!(
                load(&host(in_folder(&folder)), key, value).await,
                1,
                "it outlasts its region"
            );
        }
    }
    for path in all_under(outer.path()) {
        assert!(
            path.starts_with(folder.join("dogpile-1")) || folder.starts_with(&path),
            "{path:?}"
        );
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
    assert!(file_of(&folder, "lock").is_file());
}

#[tokio::test]
async fn open_takes_no_folder_that_another_could_write_to() {
    let (folder, elsewhere) = (tempdir().unwrap(), tempdir().unwrap());
    let own = folder.path().join("dogpile-1");
    symlink(&elsewhere, &own).unwrap();
    let refusal = FileBackend::open(&folder).await.unwrap_err();
    assert!(
        refusal.kind() == ErrorKind::Config && refusal.to_string().contains("a link"),
        "{refusal}"
    );
    fs::remove_file(&own).unwrap();
    fs::create_dir(&own).unwrap();
    fs::set_permissions(&own, fs::Permissions::from_mode(0o777)).unwrap();
    FileBackend::open(&folder).await.unwrap();
    assert_eq!(own.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    for wrong in [FileConfig::folder(""), FileConfig::folder(&own).max_bytes(1000)] {
        assert_eq!(FileBackend::open(wrong).await.unwrap_err().kind(), ErrorKind::Config);
    }
}

#[tokio::test]
async fn a_torn_or_foreign_file_is_a_miss_and_is_replaced() {
    let folder = tempdir().unwrap();
    let hosts = [(); 2].map(|()| host(in_folder(&folder)));
    load(&hosts[0], "other", 0).await;
    load(&hosts[0], "k", 0).await;
    let (path, others) = (file_of(&folder, "k"), file_of(&folder, "other"));
    let (whole, of_other) = (fs::read(&path).unwrap(), fs::read(&others).unwrap());
    let cut = (0..whole.len()).step_by(7).map(|len| whole[..len].to_vec());
    let flipped = (0..whole.len())
        .step_by(3)
        .map(|at| [&whole[..at], &[!whole[at]], &whole[at + 1..]].concat());
    for (n, bytes) in (1..).zip(cut.chain(flipped).chain([vec![0; whole.len()], of_other.clone()]))
    {
        fs::write(&path, bytes).unwrap();
        assert_eq!([load(&hosts[0], "k", n).await, load(&hosts[1], "k", 0).await], [n, n]);
    }
    fs::remove_file(&path).unwrap();
    symlink(&others, &path).unwrap();
    assert_eq!([load(&hosts[0], "k", 1).await, load(&hosts[1], "k", 0).await], [1, 1]);
    assert_eq!((fs::read(&others).unwrap(), hosts[0].stats().backend_errors), (of_other, 0));
}

#[tokio::test]
async fn the_folder_may_be_deleted_at_any_time() {
    let folder = tempdir().unwrap();
    let hosts = [(); 2].map(|()| host(in_folder(folder.path().join("cache"))));
    for n in 0..3 {
        assert_eq!([load(&hosts[0], "k", n).await, load(&hosts[1], "k", 9).await], [n, n]);
        fs::remove_dir_all(folder.path().join("cache")).unwrap();
        hosts[0].invalidate("k").await.unwrap();
    }
}

#[tokio::test]
async fn short_programs_keep_it_within_its_bound_and_delete_only_their_own_files() {
    const BOUND: u64 = 1 << 20;
    let folder = tempdir().unwrap();
    let open = || host(in_folder(FileConfig::folder(folder.path()).max_bytes(BOUND)));
    load(&open(), "first", 0).await;
    let first = file_of(&folder, "first");
    let like_ours = first
        .with_file_name(format!("{:0<32}", &first.file_name().unwrap().to_str().unwrap()[..2]));
    let foreign = [folder.path().join("notes"), first.with_file_name("notes"), like_ours];
    foreign.iter().for_each(|path| fs::write(path, "mine").unwrap());
    for run in 0..40_u8 {
        let (host, options) = (open(), lasting());
        for n in 0..10 {
            host.get_or_create(format!("{run}.{n}"), &options, || async { vec![run; 10_000] })
                .await;
            assert!(room_taken(folder.path()) <= BOUND + 4096);
        }
        // Its stamp is the oldest file of all, and must have been spared.
        assert!(run == 0 || host.contains(format!("{}.0", run - 1)).await.unwrap());
        assert_eq!((host.stats().backend_errors, host.stats().refused_commits), (0, 0));
    }
    assert!(room_taken(folder.path()) > BOUND * 3 / 4 && !first.exists());
    assert!(foreign.iter().all(|path| path.exists()));
    let hosts = [open(), open()];
    assert_eq!(load_on_both(&hosts, "large", BOUND as usize / 8).await, [0, 1]);
    assert_eq!(hosts[0].stats().backend_errors, 0);
}

#[tokio::test]
async fn a_sweep_spares_the_stamps_in_use_and_a_running_load_whatever_is_in_its_way() {
    const BOUND: u64 = 1 << 20;
    let folder = tempdir().unwrap();
    let host = host(in_folder(FileConfig::folder(folder.path()).max_bytes(BOUND)));
    let (origin, own) = (Origin::default(), folder.path().join("dogpile-1"));
    let (pause, call) = (origin.pause(), tokio::spawn(origin.call(&host)));
    origin.began(1).await;
    // As a process that is stopped in a sweep leaves it. And a part that cannot be locked.
    let sweeping = fs::File::create(own.join("sweep")).unwrap();
    sweeping.lock().unwrap();
    let broken =
        (0..=255).map(|part| own.join(format!("{part:02x}"))).find(|it| !it.exists()).unwrap();
    fs::create_dir_all(broken.join("lock")).unwrap();
    for n in 0..400 {
        host.get_or_create(n.to_string(), &lasting().tag(n).tag("all"), || async { n }).await;
    }
    assert!(room_taken(folder.path()) <= BOUND + 4096);
    drop(pause);
    call.await.unwrap();
    assert!(host.contains("k").await.unwrap() && host.count().await.unwrap() > 60);
}

#[tokio::test]
async fn a_write_frees_what_has_expired_and_sets_a_damaged_ledger_right() {
    let folder = tempdir().unwrap();
    let (host, ledger) = (host(in_folder(&folder)), folder.path().join("dogpile-1/ledger"));
    host.set("brief", 0, &lasting().ttl(ms(200)).jitter(0.0).stale(ms(0))).await.unwrap();
    host.set("lasting", 0, &lasting()).await.unwrap();
    tokio::time::sleep(ms(300)).await;
    assert!(file_of(&folder, "brief").exists());
    fs::write(&ledger, [0x7f; 8 * 258]).unwrap();
    load(&host, "new", 0).await;
    assert!(!file_of(&folder, "brief").exists() && host.contains("lasting").await.unwrap());
    let ledger = fs::read(ledger).unwrap();
    let total: u64 = ledger.as_chunks().0[..256].iter().map(|it| u64::from_be_bytes(*it)).sum();
    assert_eq!(total, room_taken(folder.path()));
}

#[tokio::test]
async fn a_lock_that_is_never_given_back_is_an_outage() {
    let folder = tempdir().unwrap();
    host(in_folder(&folder)).set("k", 1, &lasting()).await.unwrap();
    let backend =
        FileBackend::open(FileConfig::folder(folder.path()).timeout(ms(300))).await.unwrap();
    let host = region(Config::new().backend(backend).breaker_cooldown(ms(50)));
    let lock = fs::File::open(file_of(&folder, "k").with_file_name("lock")).unwrap();
    lock.lock().unwrap();
    assert_eq!(promptly(host.invalidate("k")).await.unwrap_err().kind(), ErrorKind::Timeout);
    assert_eq!(promptly(load(&host, "k", 2)).await, 2);
    drop(lock);
    let is_replayed = async || {
        host.stats().breaker == BreakerState::Closed && host.contains("k").await.is_ok_and(|it| !it)
    };
    eventually("the invalidation is replayed", is_replayed).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_callers_thread_reads_and_writes_no_file() {
    let moved = || -> usize {
        let counts = fs::read_to_string("/proc/thread-self/io").unwrap();
        counts.lines().filter_map(|it| it.split_once("char: ")?.1.parse::<usize>().ok()).sum()
    };
    let (folder, before) = (tempdir().unwrap(), moved());
    let hosts = [(); 2].map(|()| host(in_folder(&folder)));
    assert_eq!(load_on_both(&hosts, "k", 1 << 20).await, [0, 0]);
    assert!((1..2000).contains(&(moved() - before)));
}
