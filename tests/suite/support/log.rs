use std::io::Write;
use std::sync::{Mutex, Once};

static TEXT: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// The warnings and errors of all tests, from all threads.
pub(crate) struct Log(usize);

impl Log {
    pub(crate) fn from_now() -> Self {
        static START: Once = Once::new();
        let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
        START.call_once(|| subscriber.with_writer(|| Self(0)).init());
        Self(TEXT.lock().unwrap().len())
    }

    /// The lines that have all these parts. A server's address tells one test's from another's.
    pub(crate) fn lines(&self, parts: &[&str]) -> Vec<String> {
        let text = String::from_utf8_lossy(&TEXT.lock().unwrap()[self.0..]).into_owned();
        text.lines()
            .filter(|line| parts.iter().all(|it| line.contains(it)))
            .map(Into::into)
            .collect()
    }
}

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        TEXT.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
