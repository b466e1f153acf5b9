//! Values with their type hidden, so that the flow is compiled once and not once for each type.

use std::any::{Any, TypeId};
use std::marker::PhantomData;
use std::sync::{Arc, Weak};

/// A value that the local tier can hold.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached, because it is not `Clone + Send + Sync`",
    label = "every caller gets a clone of this, on any thread",
    note = "derive `Clone` for it, or return it in an `Arc`"
)]
pub trait Cacheable: Clone + Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Clone + Send + Sync + 'static> Cacheable for T {}

/// [`Cacheable`] as a trait object.
pub(crate) trait AnyCacheable: Any + Send + Sync {
    fn clone_value(&self) -> AnyValue;
}

impl<T: Cacheable> AnyCacheable for T {
    fn clone_value(&self) -> AnyValue {
        AnyValue::new(self.clone())
    }
}

/// A value, or an error that callers share. Its clones point to the same one.
#[derive(Clone)]
pub struct AnyValue(Arc<dyn AnyCacheable>);

const ONE_TYPE: &str = "a call, its coder and its table are made for one type";

impl AnyValue {
    pub(crate) fn new(value: impl Cacheable) -> Self {
        Self(Arc::new(value))
    }

    pub(crate) fn is(&self, ty: TypeId) -> bool {
        <dyn Any>::type_id(&*self.0) == ty
    }

    /// A clone of the value itself.
    pub(crate) fn unshared(&self) -> Self {
        AnyCacheable::clone_value(&*self.0)
    }

    pub(crate) fn downgrade(&self) -> WeakValue {
        WeakValue(Arc::downgrade(&self.0))
    }

    pub(crate) fn get<T: 'static>(&self) -> &T {
        <dyn Any>::downcast_ref(&*self.0).expect(ONE_TYPE)
    }

    /// Clones it only if it is still shared.
    pub(crate) fn take<T: Cacheable>(self) -> T {
        let any: Arc<dyn Any + Send + Sync> = self.0;
        Arc::unwrap_or_clone(any.downcast().expect(ONE_TYPE))
    }
}

pub(crate) struct WeakValue(Weak<dyn AnyCacheable>);

impl WeakValue {
    #[inline]
    pub(crate) fn upgrade(&self) -> Option<AnyValue> {
        self.0.upgrade().map(AnyValue)
    }
}

/// A `Box<T>` that the compiler does not look into. For each cached function it would otherwise go
/// through all of a region's types, to check drops and `Send`.
pub(crate) struct Opaque<T>(Box<dyn Any + Send>, PhantomData<fn() -> T>);

impl<T: Send + 'static> Opaque<T> {
    pub(crate) fn new(value: Box<T>) -> Self {
        Self(value, PhantomData)
    }

    pub(crate) fn get(&self) -> &T {
        self.0.downcast_ref().expect("it was made from a `T`")
    }

    pub(crate) fn open(self) -> Box<T> {
        self.0.downcast().expect("it was made from a `T`")
    }
}
