package main

import (
	"net"
	"unsafe"

	"golang.org/x/sys/unix"
)

// serveBatches answers UDP on a loopback port with recvmmsg and sendmmsg, and
// allocates nothing. answer builds the reply in the query's buffer.
func serveBatches(port string, answer func(query []byte) []byte) error {
	const batch, size = 32, 1024
	conn, err := net.ListenPacket("udp4", "127.0.0.1:"+port)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.(*net.UDPConn).SetReadBuffer(2 << 20); err != nil {
		return err
	}
	raw, err := conn.(*net.UDPConn).SyscallConn()
	if err != nil {
		return err
	}
	var (
		buffers [batch][2 * size]byte
		peers   [batch][unix.SizeofSockaddrInet4]byte
		vectors [batch]unix.Iovec
		msgs    [batch]struct {
			unix.Msghdr
			size uint32
		}
	)
	for i := range msgs {
		vectors[i].Base = &buffers[i][0]
		vectors[i].SetLen(size)
		msgs[i].Msghdr = unix.Msghdr{Name: &peers[i][0], Namelen: unix.SizeofSockaddrInet4, Iov: &vectors[i], Iovlen: 1}
	}
	return raw.Read(func(fd uintptr) bool {
		for n := uintptr(batch); n == batch; {
			var errno unix.Errno
			if n, _, errno = unix.RawSyscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&msgs)), batch, 0, 0, 0); errno != 0 {
				break
			}
			for i := range n {
				vectors[i].SetLen(len(answer(buffers[i][:max(msgs[i].size, headerSize)])))
			}
			// What is not sent shows as lost queries.
			_, _, _ = unix.RawSyscall6(unix.SYS_SENDMMSG, fd, uintptr(unsafe.Pointer(&msgs)), n, 0, 0, 0)
			for i := range n {
				vectors[i].SetLen(size)
			}
		}
		return false
	})
}
