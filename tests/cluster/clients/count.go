// Counts with go-redis on its default settings until its input ends, and fails unless each reply is the next number.
package main

import (
	"context"
	"io"
	"log"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
)

func main() {
	client := redis.NewClient(&redis.Options{Addr: os.Getenv("HOST") + ":6379", Password: os.Getenv("PASSWORD")})
	ended := make(chan struct{})
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		close(ended)
	}()
	for expected := int64(1); ; expected++ {
		if count, err := client.Incr(context.Background(), "go-redis").Result(); err != nil || count != expected {
			log.Fatalf("expected %d, got %d (%v)", expected, count, err)
		}
		select {
		case <-ended:
			return
		case <-time.After(20 * time.Millisecond):
		}
	}
}
