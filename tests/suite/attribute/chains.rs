//! Cached functions that call each other. The main test is that this compiles.

use std::rc::Rc;

use dogpile::cache_on_arguments;

use crate::support::*;

/// Each function calls the next, and is defined before it or after it.
macro_rules! chain {
    ($order:ident $attributes:tt $last:ident) => {
        async fn $last(n: u8) -> Result<u8, String> {
            Ok(n)
        }
    };
    (before $attributes:tt $name:ident $next:ident $($rest:ident)*) => {
        link!($attributes $name $next);
        chain!(before $attributes $next $($rest)*);
    };
    (after $attributes:tt $name:ident $next:ident $($rest:ident)*) => {
        chain!(after $attributes $next $($rest)*);
        link!($attributes $name $next);
    };
}

macro_rules! link {
    ([$($attributes:tt)*] $name:ident $next:ident) => {
        $($attributes)*
        async fn $name(n: u8) -> Result<u8, String> {
            Ok($next(n).await? + 1)
        }
    };
}

/// The chains have the same names, as unrelated functions may.
macro_rules! forty {
    ($test:ident, $order:ident, $($attributes:tt)*) => {
        #[tokio::test]
        async fn $test() {
            chain!($order [$($attributes)*] a0 a1 a2 a3 a4 a5 a6 a7 a8 a9 b0 b1 b2 b3 b4 b5 b6 b7 b8 b9
                c0 c1 c2 c3 c4 c5 c6 c7 c8 c9 d0 d1 d2 d3 d4 d5 d6 d7 d8 d9 end);
            assert_eq!(tokio::spawn(isolated(a0(1))).await.unwrap(), Ok(41));
        }
    };
}

forty!(forty_can_be_spawned, after, #[cache_on_arguments]);
forty!(forty_with_spans_can_be_spawned, before, #[cache_on_arguments] #[tracing::instrument]);
forty!(forty_with_spans_inside_can_be_spawned, after, #[tracing::instrument] #[cache_on_arguments]);
forty!(forty_without_companions_can_be_spawned, before, #[cache_on_arguments(companions = false, should_cache = |_| true)]);

#[tokio::test]
async fn a_long_chain_need_not_be_send() {
    macro_rules! chain {
        ($name:ident $next:ident $($rest:ident)*) => {
            link!([#[cache_on_arguments]] $name $next);
            chain!($next $($rest)*);
        };
        ($last:ident) => {
            async fn $last(n: u8) -> Result<u8, String> {
                let n = Rc::new(n);
                tokio::task::yield_now().await;
                Ok(*n)
            }
        };
    }

    chain!(e0 e1 e2 e3 e4 e5 e6 e7 e8 e9 e10 end);
    assert_eq!(isolated(e0(1)).await, Ok(12));
}

#[tokio::test]
async fn functions_may_call_each_other_in_a_circle() {
    #[cache_on_arguments]
    async fn is_even(n: u8) -> bool {
        n == 0 || is_odd(n - 1).await
    }

    #[cache_on_arguments]
    async fn is_odd(n: u8) -> bool {
        n > 0 && Box::pin(is_even(n - 1)).await
    }

    assert!(tokio::spawn(isolated(is_even(10))).await.unwrap());
}
