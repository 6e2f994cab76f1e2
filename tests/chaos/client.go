package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strconv"
	"time"
)

const (
	// Clients move on to new keys all the time, which keeps each key's history short.
	keyLifetime = 2 * time.Second
	keysAtOnce  = 3
)

// A refusal is an error reply, which means that the command did not run.
type refusal string

func (r refusal) Error() string { return string(r) }

type connection struct {
	net.Conn
	replies  *bufio.Reader
	patience time.Duration
}

func connect(address, password string, patience time.Duration) (*connection, error) {
	socket, err := net.DialTimeout("tcp", address, patience)
	if err != nil {
		return nil, err
	}
	c := &connection{socket, bufio.NewReader(socket), patience}
	if _, err := c.call("AUTH", password); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *connection) call(words ...string) (string, error) {
	command := fmt.Appendf(nil, "*%d\r\n", len(words))
	for _, word := range words {
		command = fmt.Appendf(command, "$%d\r\n%s\r\n", len(word), word)
	}
	if err := c.SetDeadline(time.Now().Add(c.patience)); err != nil {
		return "", err
	}
	if _, err := c.Write(command); err != nil {
		return "", err
	}
	line, err := c.replies.ReadString('\n')
	if err != nil {
		return "", err
	}
	kind, text := line[0], line[1:len(line)-2]
	if kind == '-' {
		return "", refusal(text)
	}
	if kind != '$' {
		return text, nil
	}
	length, err := strconv.Atoi(text)
	if err != nil || length < 0 {
		return "", err
	}
	bulk := make([]byte, length+2)
	_, err = io.ReadFull(c.replies, bulk)
	return string(bulk[:length]), err
}

func (c *connection) perform(client int, in request, record *history) error {
	sent := record.now()
	if in.token == "" {
		value, err := c.call("GET", in.key)
		if err == nil {
			record.add(client, sent, in, response{value: value})
		}
		return err
	}
	reply, err := c.call("APPEND", in.key, in.token)
	if !errors.As(err, new(refusal)) {
		length, _ := strconv.Atoi(reply)
		record.add(client, sent, in, response{unknown: err != nil, length: length})
	}
	return err
}

func work(writing context.Context, client int, address func() string, password string, record *history) {
	// Some outwait a frozen server, and so meet it as it wakes.
	patience := []time.Duration{700 * time.Millisecond, 15 * time.Second}[client%2]
	var c *connection
	for number := 0; writing.Err() == nil; number++ {
		time.Sleep(rand.N(30 * time.Millisecond))
		if c == nil {
			c, _ = connect(address(), password, patience)
			continue
		}
		in := request{key: fmt.Sprintf("key-%d-%d", record.now()/keyLifetime, rand.N(keysAtOnce))}
		if rand.N(2) == 0 {
			in.token = fmt.Sprintf("[%d.%d]", client, number)
		}
		if c.perform(client, in, record) != nil {
			c.Close()
			c = nil
		}
	}
}

func readEverything(address, password string, record *history) error {
	var c *connection
	for key := range byKey(record.operations) {
		err := waitFor("the last read of "+key, func() (err error) {
			if c == nil {
				if c, err = connect(address, password, 5*time.Second); err != nil {
					return err
				}
			}
			if err = c.perform(0, request{key: key}, record); err != nil {
				c.Close()
				c = nil
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
