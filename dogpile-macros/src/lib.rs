//! The `cache_on_arguments` attribute. Depend on `dogpile`, which re-exports and documents it.

mod depth;
mod expand;
mod function;
mod key_lints;
mod literal;
mod migration;
mod parse;
mod precedence;
mod syntax;
mod validate;
mod warning;

use proc_macro::TokenStream;
use quote::quote;
use syn::ItemFn;

use crate::function::Function;

/// Caches a function by its arguments, safe from stampedes across processes.
#[proc_macro_attribute]
pub fn cache_on_arguments(options: TokenStream, item: TokenStream) -> TokenStream {
    let item = proc_macro2::TokenStream::from(item);
    let Ok(parsed) = syn::parse2::<ItemFn>(precedence::open_statements(item.clone())) else {
        let cause = "`cache_on_arguments` goes on a function with a body";
        let error = syn::Error::new(proc_macro2::Span::call_site(), cause).into_compile_error();
        return quote!(#error #item).into();
    };
    let (options, parsed_cleanly) = parse::options(options.into());
    let function = Function::new(parsed, options);
    match parsed_cleanly.and_then(|()| validate::check(&function)) {
        Ok(()) => expand::cached(&function).into(),
        // The function and its companions still exist, so that this is the only error.
        Err(error) => {
            let (error, companions) = (error.into_compile_error(), expand::placeholders(&function));
            quote!(#error #item #companions).into()
        }
    }
}

/// For generated code.
#[doc(hidden)]
#[proc_macro_attribute]
pub fn name_arguments(arguments: TokenStream, item: TokenStream) -> TokenStream {
    let named = expand::name_arguments(arguments.into(), item.into());
    named.unwrap_or_else(syn::Error::into_compile_error).into()
}
