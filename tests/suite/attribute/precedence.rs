//! An expression from `macro_rules` means in a cached function what it does in a plain one.

use dogpile::cache_on_arguments;

use crate::support::*;

macro_rules! twins {
    ($sum:expr, $negative:expr, $function:expr, $block:block, $statement:stmt) => {
        twins! { @both
            (n: i32) -> Vec<i32> {
                $statement;
                let mut count = 0;
                let total = &mut count;
                $block
                *total += 1;
                let in_a_macro = vec![n * $sum, $sum * n, -$sum, $sum as i32, i32::pow($negative, 2), ($function)(n)];
                let as_pattern = i32::from(matches!(n, $negative..=20));
                let outside = [as_pattern,n * $sum, n - $sum, -$sum, $function(n), count];
                let text = format!("{} {}", stringify!(n * $sum), n / $sum);
                [&in_a_macro[..], &outside, &[text.len() as i32]].concat()
            }
        }
    };
    (@both $arguments:tt -> $output:ty { $($body:tt)* }) => {
        fn plain $arguments -> $output { $($body)* }

        #[cache_on_arguments]
        async fn cached $arguments -> $output { $($body)* }

        #[cache_on_arguments(companions = false)]
        async fn in_place $arguments -> $output { $($body)* }
    };
}

#[allow(clippy::all, redundant_semicolons)]
mod made {
    use super::*;

    twins!(1 + 1, -3, |x: i32| x + 1,  { drop(String::new()); }, let _unused = 1);

    #[tokio::test]
    async fn in_the_body() {
        assert_eq!(plain(10)[..3], [20, 20, -2]);
        assert_eq!(
            isolated(async { [cached(10).await, in_place(10).await] }).await,
            [plain(10), plain(10)]
        );
    }
}

#[test]
fn and_in_an_option() {
    macro_rules! scaled {
        ($factor:expr) => {
            #[cache_on_arguments(namespace = "scaled", key = n * $factor)]
            #[allow(dead_code)]
            async fn scaled(n: u32) {}
        };
    }
    scaled!(1 + 1);
    assert_eq!(scaled::cache_key(10).unwrap(), "dogpile:{default:scaled(20)}");
}

#[tokio::test]
async fn and_beside_self_in_a_macro_call() {
    struct Scale(i32);

    macro_rules! method {
        ($sum:expr, $negative:expr) => {
            impl Scale {
                #[cache_on_arguments(companions = false, key = (), should_cache = |_| self.0 > 0)]
                async fn all(&self) -> Vec<i32> {
                    vec![
                        self.0 * $sum,
                        $sum * self.0,
                        $negative.pow(2),
                        matches!(self.0, $negative..=20).into(),
                    ]
                }
            }
        };
    }
    method!(1 + 1, -3_i32);
    assert_eq!(isolated(Scale(10).all()).await, [20, 20, 9, 1]);
}
