//! A cached function returns what its body returned, and a fresh value is not loaded again.

mod bytes;
mod default_backend;
mod deploys;
mod direct;
mod private;
mod random;
mod sharing;

pub(crate) use direct::Any;

/// The derives that an application's types have.
macro_rules! data {
    ($($item:item)*) => {
        $(#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)] $item)*
    };
}
use data;

/// Calls a function that returns `$value` twice on each of two hosts. Evaluates to the four results
/// and the number of loads.
macro_rules! four_calls {
    ($config:expr, $value:expr => $type:ty $(, $($option:tt)+)?) => {{
        #[dogpile::cache_on_arguments(key = (), $($($option)+)?)]
        async fn load(origin: &Origin, value: $type) -> $type {
            origin.load().await;
            value
        }
        let (fleet, origin, value) = (Fleet::memory(), Origin::default(), $value);
        let [a, b] = [(); 2].map(|()| fleet.host_with($config));
        let mut results = Vec::new();
        for host in [&a, &a, &b, &b] {
            results.push(host.scope(load(&origin, Clone::clone(&value))).await);
        }
        (results, origin.loads())
    }};
}
use four_calls;

/// The same, where every result must equal `$value`. Evaluates to the number of loads.
macro_rules! loads {
    (in $config:expr, $value:expr => $type:ty $(, $($option:tt)+)?) => {{
        let value: $type = $value;
        let (results, loads) = four_calls!($config, value.clone() => $type $(, $($option)+)?);
        results.iter().for_each(|result| assert_eq!(*result, value));
        loads
    }};
    ($value:expr => $type:ty $(, $($option:tt)+)?) => {
        loads!(in dogpile::Config::new(), $value => $type $(, $($option)+)?)
    };
}
use loads;
