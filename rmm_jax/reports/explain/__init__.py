"""`rmm explain`: what a policy does, and which of its inputs make it do so."""
