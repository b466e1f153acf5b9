//! Connections for each Tokio runtime.
//!
//! A connection works only while the runtime that made it runs. With a set per runtime, a static
//! region outlives any of them, and no call has to wake another runtime's thread. A caller whose
//! runtime cannot run connections, or who has none, uses the housekeeper's.

use std::panic::catch_unwind;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::runtime::{Handle, Id};
use tokio::sync::oneshot;

/// A value for each runtime that asks, for as long as that runs.
pub struct PerRuntime<T> {
    listed: RwLock<Vec<Listed<T>>>,
    make: Box<dyn Fn(Handle) -> T + Send + Sync>,
    close: fn(&T),
}

struct Listed<T> {
    runtime: Id,
    value: Arc<T>,
    /// If not, it is the housekeeper's.
    is_own: bool,
    /// Dropping it ends the task that waits for the runtime's end.
    _watched: oneshot::Sender<()>,
}

impl<T: Send + Sync + 'static> PerRuntime<T> {
    /// `close` is called for a value that is given up.
    pub fn new(make: impl Fn(Handle) -> T + Send + Sync + 'static, close: fn(&T)) -> Arc<Self> {
        Arc::new(Self { listed: RwLock::default(), make: Box::new(make), close })
    }

    /// The caller's. `None` if that would be the housekeeper's, and no thread could be started.
    pub fn current(self: &Arc<Self>) -> Option<Arc<T>> {
        let Ok(runtime) = Handle::try_current() else { return self.shared() };
        if let Some(value) = find(&self.listed.read(), &runtime) {
            return Some(value);
        }
        if super::handle().is_none_or(|own| own.id() == runtime.id()) || !can_run_connections() {
            return Some(self.add(&runtime, Some(self.shared()?)));
        }
        Some(self.add(&runtime, None))
    }

    /// The housekeeper's.
    pub fn shared(self: &Arc<Self>) -> Option<Arc<T>> {
        let runtime = super::handle()?;
        let found = find(&self.listed.read(), &runtime);
        Some(found.unwrap_or_else(|| self.add(&runtime, None)))
    }

    fn add(self: &Arc<Self>, runtime: &Handle, shared: Option<Arc<T>>) -> Arc<T> {
        let is_own = shared.is_none();
        let value = shared.unwrap_or_else(|| Arc::new((self.make)(runtime.clone())));
        let mut listed = self.listed.write();
        if let Some(value) = find(&listed, runtime) {
            return value;
        }
        let (_watched, unlisted) = oneshot::channel();
        listed.push(Listed { runtime: runtime.id(), value: value.clone(), is_own, _watched });
        drop(listed);
        let mut unlist = Unlist(Arc::downgrade(self), runtime.id());
        runtime.spawn(async move {
            let _ = unlisted.await;
            unlist.disarm();
        });
        value
    }

    /// Gives all of them up. Later calls make new ones.
    pub fn clear(&self) {
        let listed = std::mem::take(&mut *self.listed.write());
        listed.iter().for_each(|listed| (self.close)(&listed.value));
    }
}

fn find<T>(listed: &[Listed<T>], runtime: &Handle) -> Option<Arc<T>> {
    listed.iter().find(|it| it.runtime == runtime.id()).map(|it| it.value.clone())
}

/// Whether the current runtime has timers and I/O. Tokio says that it has not only by panicking,
/// so where a panic aborts, no runtime is relied on.
fn can_run_connections() -> bool {
    let probe = || {
        drop(tokio::time::sleep(Duration::ZERO));
        #[cfg(unix)]
        return tokio::net::UnixStream::pair().is_ok();
        #[cfg(not(unix))]
        return std::net::UdpSocket::bind("127.0.0.1:0")
            .and_then(|socket| {
                socket.set_nonblocking(true).and(tokio::net::UdpSocket::from_std(socket))
            })
            .is_ok();
    };
    cfg!(panic = "unwind") && catch_unwind(probe).unwrap_or(false)
}

/// Lives in a task, and so is dropped when that task's runtime ends.
struct Unlist<T>(Weak<PerRuntime<T>>, Id);

impl<T> Unlist<T> {
    fn disarm(&mut self) {
        self.0 = Weak::new();
    }
}

impl<T> Drop for Unlist<T> {
    fn drop(&mut self) {
        let Some(all) = self.0.upgrade() else { return };
        let ended = all.listed.write().extract_if(.., |it| it.runtime == self.1).next();
        ended.filter(|it| it.is_own).inspect(|it| (all.close)(&it.value));
    }
}
