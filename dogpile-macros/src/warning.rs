//! A macro cannot warn, except by using something that is deprecated.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};

/// Its tokens are a statement that makes the compiler print it.
pub(crate) struct Warning {
    pub(crate) span: Span,
    pub(crate) text: String,
}

impl ToTokens for Warning {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        let (name, text) = (quote_spanned!(self.span=> cache_on_arguments), &self.text);
        tokens.extend(quote!({
            #[deprecated(note = #text)]
            #[allow(non_camel_case_types)]
            struct #name;
            let _ = #name;
        }));
    }
}
