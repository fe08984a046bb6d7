//go:build !windows && !darwin

package forward

import "context"

func nativeSources(_ context.Context, files []source) []source { return files }
