//! Running a load, in the caller's task or in one of its own.
//!
//! [`Run`] is compiled once for each cached function. It is written by hand, since an `async fn`
//! would cost each of them compile time, and a few of the compiler's 128 levels.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::sync::Mutex;
use tracing::{Instrument, Span};

use super::dependencies::Dependencies;
use super::form::{ErrorType, Form};
use super::load::{Load, Role, Verdict};
use super::nesting::Scope;
use super::{Call, Step, load_at_once, resolve, update};
use crate::erased::{AnyValue, Opaque};

/// A result, with what `should_cache` and `ttl_from` say of it.
pub struct Judged<R>(pub R, pub Verdict);

/// What a body returns: an `R`, judged or not.
pub trait Loaded<R> {
    /// With the usual verdict, if it has none.
    fn judged(self) -> Judged<R>;
}

impl<R> Loaded<R> for R {
    fn judged(self) -> Judged<R> {
        Judged(self, Verdict::Store(None))
    }
}

impl<R> Loaded<R> for Judged<R> {
    fn judged(self) -> Self {
        self
    }
}

/// A load that has begun. Dropping it hands the right and the duty to load to the next caller.
struct Job {
    load: Box<Load>,
    scope: Scope,
    span: Span,
}

impl Job {
    fn begin(mut load: Box<Load>, is_detached: bool) -> Opaque<Self> {
        let dependencies = Dependencies::of(&load.call);
        load.begin(&dependencies);
        let (meter, key) = (load.call.meter(), load.call.key());
        let span = tracing::info_span!(
            target: "dogpile",
            "load",
            region = meter.region(),
            function = meter.function(),
            key = key.as_str(),
        );
        let keys = [load.call.address.watches.key.clone()].into();
        let scope = Scope::new(keys, Some(dependencies), load.permit.is_some(), is_detached);
        Opaque::new(Box::new(Self { load, scope, span }))
    }

    fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
        let _entered = (!self.load.call.flags.keeps_span).then(|| self.span.enter());
        self.scope.enter(work)
    }

    /// The value as its caller is to get it, or else the commit that will give that.
    fn finish(
        self,
        value: AnyValue,
        verdict: Verdict,
    ) -> Result<AnyValue, BoxFuture<'static, AnyValue>> {
        let Self { mut load, scope, .. } = self;
        load.permit = None;
        match scope.standing_if_known().filter(|_| load.can_end_at_once()) {
            Some(verification) => {
                let took = load.took();
                Ok(load.keep(value, (verdict, took), verification))
            }
            None => Err(Box::pin(async move {
                load.finish(value, verdict, scope.verification().await).await
            })),
        }
    }
}

/// None of these holds an error, or an `E` that is not `Send` would cost a function's future its `Send`.
enum Stage {
    Resolving(BoxFuture<'static, Step>),
    /// Without a job, the result is not cached.
    Loading(Option<Opaque<Job>>),
    Committing(BoxFuture<'static, AnyValue>),
}

impl Stage {
    fn first(call: Option<Box<Call>>, error_type: Option<ErrorType>) -> Self {
        match call.map(load_at_once).transpose() {
            Ok(mut load) => {
                load.iter_mut().for_each(|load| load.call.share_errors(error_type));
                Self::loading(load)
            }
            Err(call) => Self::Resolving(resolve(Some(call), error_type)),
        }
    }

    fn loading(load: Option<Box<Load>>) -> Self {
        Self::Loading(load.map(|load| Job::begin(load, false)))
    }

    /// Its frame stays on the stack while the body runs, which may call itself. So it does little.
    fn poll<R>(
        &mut self,
        context: &mut Context<'_>,
        form: &Form<R>,
        body: &mut dyn FnMut(&mut Context<'_>) -> Poll<Judged<R>>,
    ) -> Poll<R> {
        loop {
            let result = match self {
                Self::Loading(None) => return body(context).map(|judged| judged.0),
                Self::Loading(Some(job)) => {
                    let judged = ready!(job.get().enter(|| body(context)));
                    self.end_load(judged, form)
                }
                Self::Resolving(_) | Self::Committing(_) => ready!(self.poll_flow(context, form)),
            };
            if let Some(result) = result {
                return Poll::Ready(result);
            }
        }
    }

    /// The result, or `None` once it has moved on to loading.
    #[inline(never)]
    fn poll_flow<R>(&mut self, context: &mut Context<'_>, form: &Form<R>) -> Poll<Option<R>> {
        match self {
            Self::Resolving(step) => match ready!(step.as_mut().poll(context)) {
                Step::Done(result) => return Poll::Ready(Some(form.join(result))),
                Step::Load(load) => *self = Self::loading(load),
            },
            Self::Committing(value) => return value.as_mut().poll(context).map(form.ok).map(Some),
            Self::Loading(_) => {}
        }
        Poll::Ready(None)
    }

    /// The result, or `None` once it has moved on to committing.
    #[inline(never)]
    fn end_load<R>(&mut self, Judged(result, verdict): Judged<R>, form: &Form<R>) -> Option<R> {
        let Self::Loading(Some(job)) = std::mem::replace(self, Self::Loading(None)) else {
            return Some(result);
        };
        let job = job.open();
        match (form.split)(result) {
            Ok(value) => match job.finish(value, verdict) {
                Ok(value) => Some((form.ok)(value)),
                Err(commit) => {
                    *self = Self::Committing(commit);
                    None
                }
            },
            Err(failed) => {
                let shared = form.shared_error(&failed, &job.load.call);
                Some(job.load.fail(shared, &job.scope.checks()).map_or(failed, form.ok))
            }
        }
    }
}

/// A call that has missed the local tier. It polls the body only if it is to load.
pub struct Run<R, F> {
    /// Boxed, so that a hit's future need not hold it.
    body: Pin<Box<F>>,
    stage: Stage,
    form: Form<R>,
}

impl<R, F> Run<R, F> {
    fn at(stage: Stage, form: Form<R>, body: F) -> Self {
        Self { body: Box::pin(body), stage, form }
    }

    /// The read-through flow. Without a call, the result is not cached.
    #[inline(never)]
    pub(crate) fn new(call: Option<Box<Call>>, form: Form<R>, body: F) -> Self {
        Self::at(Stage::first(call, form.shared_error_type()), form, body)
    }

    pub(crate) fn refresh(call: Option<Box<Call>>, form: Form<R>, body: F) -> Self {
        Self::at(Stage::Resolving(update::refresh(call, form.shared_error_type())), form, body)
    }
}

impl<R, F: Future<Output: Loaded<R>>> Future for Run<R, F> {
    type Output = R;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<R> {
        let Self { body, stage, form, .. } = self.get_mut();
        stage.poll(context, form, &mut |context| {
            Poll::Ready(ready!(body.as_mut().poll(context)).judged())
        })
    }
}

/// The body of a `background` load.
pub type Task<R> = BoxFuture<'static, Judged<R>>;

/// As [`Run::new`], but a load runs in a task of its own if there is room, and the caller waits for
/// it only if nothing is stale.
pub(crate) async fn run_in_background<R: Send + 'static>(
    call: Option<Box<Call>>,
    form: Form<R>,
    body: impl FnOnce() -> Task<R>,
) -> R {
    match resolve(call, form.shared_error_type()).await {
        Step::Done(result) => form.join(result),
        Step::Load(load) => spawn(load, form, body()).await,
    }
}

fn spawn<R: Send + 'static>(
    load: Option<Box<Load>>,
    form: Form<R>,
    body: Task<R>,
) -> BoxFuture<'static, R> {
    let (mut load, runtime) = match (load, Handle::try_current()) {
        (Some(load), Ok(runtime)) if load.background.is_some() => (load, runtime),
        (load, _) => return Box::pin(Run::at(Stage::loading(load), form, body)),
    };
    if let Role::Leading(_, Some(stale)) = &load.role {
        load.call.deliver(stale);
        load.call.dependent = None;
        let stale = (form.ok)(stale.value.clone());
        let stage = Stage::Loading(Some(Job::begin(load, true)));
        runtime.spawn(Run::at(stage, form, body).in_current_span());
        return Box::pin(async { stale });
    }
    let run = Arc::new(Mutex::new(Run::at(Stage::loading(Some(load)), form, body)));
    let go_on = |run: Arc<Mutex<Run<R, Task<R>>>>| async move { (&mut *run.lock().await).await };
    let task = runtime.spawn(go_on(run.clone()).in_current_span());
    Box::pin(async move {
        let panic = match task.await {
            Ok(result) => return result,
            Err(error) => error.try_into_panic().ok(),
        };
        match panic {
            Some(panic) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and may be waiting for this very caller.
            None => go_on(run).await,
        }
    })
}
