use dogpile::cache_on_arguments;

#[cache_on_arguments(idle = 5)]
async fn idle() {}

#[cache_on_arguments(local, codec = dogpile::Json)]
async fn codec() {}

#[cache_on_arguments(lossy, local)]
async fn lossy() {}

#[cache_on_arguments(local, background)]
fn background() {}

#[cache_on_arguments(local, max_entries = 0)]
fn no_room() {}

#[cache_on_arguments(local)]
const fn constant() {}

#[cache_on_arguments(local)]
fn future() -> impl Future<Output = u8> {
    std::future::ready(1)
}

#[cache_on_arguments(local)]
fn not_send() -> std::rc::Rc<u8> {
    1.into()
}

fn main() {
    no_room::invalidate().unwrap();
}
