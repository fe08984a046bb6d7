//go:build !unix

package socks

import "math"

func fileLimit() uint64 { return math.MaxUint64 }
