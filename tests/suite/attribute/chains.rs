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

/// Each chain has names of its own, or the attribute would take them for one.
macro_rules! forty {
    ($test:ident, $order:ident, $attributes:tt, $first:ident $($rest:ident)*) => {
        #[tokio::test]
        async fn $test() {
            chain!($order $attributes $first $($rest)* end);
            assert_eq!(tokio::spawn(isolated($first(1))).await.unwrap(), Ok(41));
        }
    };
}

forty!(forty_can_be_spawned, after, [#[cache_on_arguments]],
    a0 a1 a2 a3 a4 a5 a6 a7 a8 a9 a10 a11 a12 a13 a14 a15 a16 a17 a18 a19
    a20 a21 a22 a23 a24 a25 a26 a27 a28 a29 a30 a31 a32 a33 a34 a35 a36 a37 a38 a39);
forty!(with_a_span_below, before, [#[cache_on_arguments] #[tracing::instrument]],
    b0 b1 b2 b3 b4 b5 b6 b7 b8 b9 b10 b11 b12 b13 b14 b15 b16 b17 b18 b19
    b20 b21 b22 b23 b24 b25 b26 b27 b28 b29 b30 b31 b32 b33 b34 b35 b36 b37 b38 b39);
forty!(with_a_span_above, after, [#[tracing::instrument] #[cache_on_arguments]],
    c0 c1 c2 c3 c4 c5 c6 c7 c8 c9 c10 c11 c12 c13 c14 c15 c16 c17 c18 c19
    c20 c21 c22 c23 c24 c25 c26 c27 c28 c29 c30 c31 c32 c33 c34 c35 c36 c37 c38 c39);
forty!(without_companions, before, [#[cache_on_arguments(companions = false, should_cache = |_| true)]],
    d0 d1 d2 d3 d4 d5 d6 d7 d8 d9 d10 d11 d12 d13 d14 d15 d16 d17 d18 d19
    d20 d21 d22 d23 d24 d25 d26 d27 d28 d29 d30 d31 d32 d33 d34 d35 d36 d37 d38 d39);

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
async fn functions_may_call_each_other_in_a_circle_even_above_a_chain() {
    chain!(after [#[cache_on_arguments]] f0 f1 f2 f3 f4 f5 f6 f7 end);

    #[cache_on_arguments]
    async fn is_even(n: u8) -> bool {
        f0(0).await == Ok(8) && (n == 0 || Box::pin(is_odd(n - 1)).await)
    }

    #[cache_on_arguments]
    async fn is_odd(n: u8) -> bool {
        n > 0 && is_even(n - 1).await
    }

    assert!(tokio::spawn(isolated(is_even(10))).await.unwrap());
}
