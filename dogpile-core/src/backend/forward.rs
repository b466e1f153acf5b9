//! `Backend` for a type that only holds another.

use std::sync::Arc;

/// `$inner` takes a reference to the type, and gives one to a backend.
#[doc(hidden)]
#[macro_export]
macro_rules! forward_backend {
    (impl[$($generics:tt)*] for $outer:ty => $inner:expr) => {
        const _: () = {
            use std::time::Duration;

            use $crate::Error;
            use $crate::backend::*;

            $crate::forward_backend! {
                @methods [$($generics)*] $outer, $inner;
                fn now() -> Duration;
                fn is_apply_atomic() -> bool;
                fn shard(key: &Key) -> Option<u64>;
                fn largest_entry(key: &Key) -> usize;
                fn subscribe(prefix: &str, listener: Listener) -> ();
                @async
                fn read(key: &Key, groups: &[Key], source: Source) -> Result<Stored, Error>;
                fn stamps(groups: &[Key], keep: Duration) -> Result<Vec<Token>, Error>;
                fn acquire(claim: &Claim) -> Result<Acquired, Error>;
                fn renew(holder: &Holder) -> Result<(), Error>;
                fn commit(commit: &Commit) -> Result<bool, Error>;
                fn acquire_with_stamps(claim: &Claim, groups: &[Key], keep: Duration) -> Result<(Acquired, Vec<Token>), Error>;
                fn commit_with_stamps(commit: &Commit, groups: &[Key], keep: Duration) -> Result<(bool, Vec<Token>), Error>;
                fn release(holder: &Holder, why: Release) -> Result<(), Error>;
                fn is_leased(key: &Key) -> Result<Option<bool>, Error>;
                fn apply(changes: &[Change], origin: Token) -> Result<(), Error>;
                fn discard(key: &Key, revision: Revision, origin: Token) -> Result<(), Error>;
                fn increment(key: &Key, by: i64, origin: Token) -> Result<Incremented, Error>;
                fn scan(prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error>;
                fn close() -> ();
            }
        };
    };
    (
        @methods [$($generics:tt)*] $outer:ty, $inner:expr;
        $(fn $plain:ident($($plain_name:ident: $plain_type:ty),*) -> $plain_output:ty;)*
        @async
        $(fn $method:ident($($name:ident: $type:ty),*) -> $output:ty;)*
    ) => {
        #[async_trait]
        impl<$($generics)*> Backend for $outer {
            $(fn $plain(&self, $($plain_name: $plain_type),*) -> $plain_output {
                $inner(self).$plain($($plain_name),*)
            })*
            $(async fn $method(&self, $($name: $type),*) -> $output {
                $inner(self).$method($($name),*).await
            })*
        }
    };
}

forward_backend!(impl[B: Backend + ?Sized] for Arc<B> => <Arc<B> as AsRef<B>>::as_ref);
