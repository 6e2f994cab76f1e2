// Counts with go-redis.
package main

import (
	"bufio"
	"context"
	"fmt"
	"os"

	"github.com/redis/go-redis/v9"
)

func connect() *redis.Client {
	password := os.Getenv("STORE_PASSWORD")
	if port, ok := os.LookupEnv("SENTINEL_PORT"); ok {
		return redis.NewFailoverClient(&redis.FailoverOptions{
			MasterName:    os.Getenv("MASTER_NAME"),
			SentinelAddrs: []string{"127.0.0.1:" + port},
			Password:      password,
		})
	}
	return redis.NewClient(&redis.Options{Addr: "127.0.0.1:" + os.Getenv("STORE_PORT"), Password: password})
}

func main() {
	client := connect()
	for steps := bufio.NewScanner(os.Stdin); steps.Scan(); {
		if count, err := client.Incr(context.Background(), os.Getenv("KEY")).Result(); err != nil {
			fmt.Printf("error %q\n", err)
		} else {
			fmt.Println(count)
		}
	}
}
