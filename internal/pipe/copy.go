package pipe

import "sync"

const (
	// bufferSize holds the largest Noise frame, and four TLS records.
	bufferSize = 64 << 10
	// idleSize is what a connection that is not a bare socket waits with. It
	// holds most requests and every keystroke.
	idleSize = 2 << 10
)

type buffer [bufferSize]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// copyStream copies until one side fails. The end of src is io.EOF in readErr.
func copyStream(dst, src *end) (readErr, writeErr error) {
	if socket, ok := bareSocket(src.Conn); ok {
		return socket.copyTo(dst, src)
	}
	small := make([]byte, idleSize)
	for {
		var n int
		n, readErr, writeErr = copyOnce(dst, src, small)
		if n == idleSize && readErr == nil && writeErr == nil {
			large := buffers.Get().(*buffer)
			for n >= idleSize && readErr == nil && writeErr == nil {
				n, readErr, writeErr = copyOnce(dst, src, large[:])
			}
			buffers.Put(large)
		}
		if readErr != nil || writeErr != nil {
			return readErr, writeErr
		}
	}
}

func copyOnce(dst, src *end, buf []byte) (n int, readErr, writeErr error) {
	src.progress()
	if n, readErr = src.Read(buf); n > 0 {
		_, writeErr = dst.Write(buf[:n])
	}
	return n, readErr, writeErr
}
