"""Tables written as cells of text: encoding, separator, header, footer and numbers. Private."""
