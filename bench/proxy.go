package main

func proxySuites() []suite { return nil }

func proxyRoles() map[string]func(args []string) error { return nil }
