//go:build !linux

package main

import "errors"

func serveBatches(string, func([]byte) []byte) error { return errors.ErrUnsupported }
