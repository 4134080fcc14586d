"""Schedulers: policies that give the cells themselves, with no linear program."""
