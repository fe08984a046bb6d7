package main

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"sync"
)

// bareProxyRole is the least that a SOCKS proxy on Go's net package can do, and
// so the limit for one. It trusts its client to be viaSOCKS with an IPv4 address,
// and has no policy, timeout, cancellation or record.
func bareProxyRole(args []string) error {
	config := net.ListenConfig{KeepAlive: -1}
	config.SetMultipathTCP(false)
	listener, err := config.Listen(context.Background(), "tcp4", args[0])
	if err != nil {
		return err
	}
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		go serveBare(conn.(*net.TCPConn))
	}
}

func serveBare(client *net.TCPConn) {
	defer client.Close()
	var request [10]byte
	if _, err := io.ReadFull(client, request[:3]); err != nil {
		return
	}
	_, _ = client.Write([]byte{5, 0}) // the next read fails if this does
	if _, err := io.ReadFull(client, request[:]); err != nil {
		return
	}
	target := netip.AddrPortFrom(netip.AddrFrom4([4]byte(request[4:])), binary.BigEndian.Uint16(request[8:]))
	server, err := (&net.Dialer{KeepAlive: -1}).Dial("tcp", target.String())
	if err != nil {
		return
	}
	defer server.Close()
	_, _ = client.Write([]byte{5, 0, 0, 1, 0, 0, 0, 0, 0, 0})
	var back sync.WaitGroup
	back.Go(func() { copyBare(client, server.(*net.TCPConn)) })
	copyBare(server.(*net.TCPConn), client)
	back.Wait()
}

// copyBare is quicker for a few bytes than io.Copy, which would splice them.
func copyBare(dst, src *net.TCPConn) {
	var buf [64]byte
	for n, err := src.Read(buf[:]); err == nil; n, err = src.Read(buf[:]) {
		_, _ = dst.Write(buf[:n]) // the client notices a loss
	}
	_ = dst.CloseWrite()
}
